"""Batched, differentiable solvers for complementarity problems."""

from jaxcp import models, plot
from jaxcp._discretise import scenarios_from_marginals, scenarios_from_samples
from jaxcp._error_bound import error_bound
from jaxcp._monotone import monotone_matrix
from jaxcp._ncp import fischer_burmeister, minimum
from jaxcp._problems.base import Problem
from jaxcp._problems.cone import ConeLCP
from jaxcp._problems.extended import AffineVI, ExtendedLCP
from jaxcp._problems.extended_horizontal import ExtendedHorizontalLCP
from jaxcp._problems.horizontal import HorizontalLCP
from jaxcp._problems.lcp import LCP
from jaxcp._problems.mcp import MCP
from jaxcp._problems.sampled import SampledResidual
from jaxcp._problems.stochastic import ExpectedResidual, StochasticLCP
from jaxcp._solution import Solution, SolveError
from jaxcp._solve import solve
from jaxcp._solvers.accelerated import AcceleratedProjection
from jaxcp._solvers.active_set import ActiveSet
from jaxcp._solvers.base import Solver
from jaxcp._solvers.block_pivoting import BlockPivoting
from jaxcp._solvers.box_iteration import BoxIteration
from jaxcp._solvers.extragradient import Extragradient
from jaxcp._solvers.feasible import FeasibleLevenbergMarquardt
from jaxcp._solvers.gauss_seidel import ProjectedGaussSeidel
from jaxcp._solvers.halfspace import HalfspaceProjection
from jaxcp._solvers.interior_point import InteriorPoint
from jaxcp._solvers.lemke import Lemke
from jaxcp._solvers.levenberg_marquardt import LevenbergMarquardt, SmoothingLevenbergMarquardt
from jaxcp._solvers.max_min import MaxMinIteration
from jaxcp._solvers.newton import SemismoothNewton
from jaxcp._solvers.newton_krylov import NewtonKrylov
from jaxcp._solvers.piecewise_newton import PiecewiseNewton, SmoothingNewton
from jaxcp._solvers.pivoting import PrincipalPivoting
from jaxcp._solvers.projected_newton import ProjectedNewton
from jaxcp._solvers.proximal import ProximalNewton
from jaxcp._solvers.sparse_interior_point import SparseInteriorPoint
from jaxcp._solvers.stochastic_gradient import StochasticGradient
from jaxcp._status import Status
from jaxcp._sweep.checkpoint import CheckpointError
from jaxcp._sweep.params import Grid
from jaxcp._sweep.progress import SweepProgress
from jaxcp._sweep.run import sweep

__all__ = [
    "LCP",
    "MCP",
    "AcceleratedProjection",
    "ActiveSet",
    "AffineVI",
    "BlockPivoting",
    "BoxIteration",
    "CheckpointError",
    "ConeLCP",
    "ExpectedResidual",
    "ExtendedHorizontalLCP",
    "ExtendedLCP",
    "Extragradient",
    "FeasibleLevenbergMarquardt",
    "Grid",
    "HalfspaceProjection",
    "HorizontalLCP",
    "InteriorPoint",
    "Lemke",
    "LevenbergMarquardt",
    "MaxMinIteration",
    "NewtonKrylov",
    "PiecewiseNewton",
    "PrincipalPivoting",
    "Problem",
    "ProjectedGaussSeidel",
    "ProjectedNewton",
    "ProximalNewton",
    "SampledResidual",
    "SemismoothNewton",
    "SmoothingLevenbergMarquardt",
    "SmoothingNewton",
    "Solution",
    "SolveError",
    "Solver",
    "SparseInteriorPoint",
    "Status",
    "StochasticGradient",
    "StochasticLCP",
    "SweepProgress",
    "error_bound",
    "fischer_burmeister",
    "minimum",
    "models",
    "monotone_matrix",
    "plot",
    "scenarios_from_marginals",
    "scenarios_from_samples",
    "solve",
    "sweep",
]
