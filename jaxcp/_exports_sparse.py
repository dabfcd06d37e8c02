"""Public names, in addition to those in the package root."""

from jaxcp._error_bound import error_bound
from jaxcp._problems.extended_horizontal import ExtendedHorizontalLCP
from jaxcp._solvers.accelerated import AcceleratedProjection
from jaxcp._solvers.box_iteration import BoxIteration
from jaxcp._solvers.extragradient import Extragradient
from jaxcp._solvers.gauss_seidel import ProjectedGaussSeidel
from jaxcp._solvers.max_min import MaxMinIteration
from jaxcp._solvers.newton_krylov import NewtonKrylov
from jaxcp._solvers.piecewise_newton import PiecewiseNewton, SmoothingNewton
from jaxcp._solvers.sparse_interior_point import SparseInteriorPoint

__all__ = [
    "AcceleratedProjection",
    "BoxIteration",
    "ExtendedHorizontalLCP",
    "Extragradient",
    "MaxMinIteration",
    "NewtonKrylov",
    "PiecewiseNewton",
    "ProjectedGaussSeidel",
    "SmoothingNewton",
    "SparseInteriorPoint",
    "error_bound",
]
