"""Public names, in addition to those in the package root."""

from jaxcp import models
from jaxcp._problems.cone import ConeLCP
from jaxcp._problems.extended import AffineVI, ExtendedLCP
from jaxcp._problems.horizontal import HorizontalLCP
from jaxcp._solvers.halfspace import HalfspaceProjection
from jaxcp._solvers.levenberg_marquardt import LevenbergMarquardt, SmoothingLevenbergMarquardt

__all__ = [
    "AffineVI",
    "ConeLCP",
    "ExtendedLCP",
    "HalfspaceProjection",
    "HorizontalLCP",
    "LevenbergMarquardt",
    "SmoothingLevenbergMarquardt",
    "models",
]
