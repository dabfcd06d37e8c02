"""Public names, in addition to those in the package root."""

from jaxcp import models
from jaxcp._discretise import scenarios_from_marginals, scenarios_from_samples
from jaxcp._problems.cone import ConeLCP
from jaxcp._problems.extended import AffineVI, ExtendedLCP
from jaxcp._problems.horizontal import HorizontalLCP
from jaxcp._problems.sampled import SampledResidual
from jaxcp._problems.stochastic import ExpectedResidual, StochasticLCP
from jaxcp._solvers.feasible import FeasibleLevenbergMarquardt
from jaxcp._solvers.halfspace import HalfspaceProjection
from jaxcp._solvers.levenberg_marquardt import LevenbergMarquardt, SmoothingLevenbergMarquardt
from jaxcp._solvers.stochastic_gradient import StochasticGradient

__all__ = [
    "AffineVI",
    "ConeLCP",
    "ExpectedResidual",
    "ExtendedLCP",
    "FeasibleLevenbergMarquardt",
    "HalfspaceProjection",
    "HorizontalLCP",
    "LevenbergMarquardt",
    "SampledResidual",
    "SmoothingLevenbergMarquardt",
    "StochasticGradient",
    "StochasticLCP",
    "models",
    "scenarios_from_marginals",
    "scenarios_from_samples",
]
