"""Batched, differentiable solvers for complementarity problems."""

from jaxcp import _stored, models, plot
from jaxcp._analysis.error_bound import error_bound
from jaxcp._analysis.report import report
from jaxcp._base.ncp import fischer_burmeister, minimum
from jaxcp._base.solution import Solution, SolveError
from jaxcp._base.status import Status
from jaxcp._derivative.check import derivative_error
from jaxcp._methods.base import Solver
from jaxcp._methods.direct.interior_point import DirectInteriorPoint
from jaxcp._methods.direct.josephy import JosephyNewton
from jaxcp._methods.direct.smoothing import SparseSmoothingNewton
from jaxcp._methods.interior.dense import InteriorPoint
from jaxcp._methods.interior.sparse import SparseInteriorPoint
from jaxcp._methods.least_squares.feasible import FeasibleLevenbergMarquardt
from jaxcp._methods.least_squares.levenberg_marquardt import (
    LevenbergMarquardt,
    SmoothingLevenbergMarquardt,
)
from jaxcp._methods.least_squares.scenario_newton import ScenarioNewton
from jaxcp._methods.newton.active_set import ActiveSet
from jaxcp._methods.newton.contact import ContactNewton
from jaxcp._methods.newton.krylov import NewtonKrylov
from jaxcp._methods.newton.minimum_map import MinimumMapNewton
from jaxcp._methods.newton.piecewise import PiecewiseNewton, SmoothingNewton
from jaxcp._methods.newton.projected import ProjectedNewton
from jaxcp._methods.newton.proximal import ProximalNewton
from jaxcp._methods.newton.semismooth import SemismoothNewton
from jaxcp._methods.pivoting.block import BlockPivoting
from jaxcp._methods.pivoting.dual import DualActiveSet
from jaxcp._methods.pivoting.lemke import Lemke
from jaxcp._methods.pivoting.principal import PrincipalPivoting
from jaxcp._methods.projection.accelerated import AcceleratedProjection
from jaxcp._methods.projection.box_iteration import BoxIteration
from jaxcp._methods.projection.extragradient import Extragradient
from jaxcp._methods.projection.gauss_seidel import ProjectedGaussSeidel
from jaxcp._methods.projection.halfspace import HalfspaceProjection
from jaxcp._methods.projection.max_min import MaxMinIteration
from jaxcp._methods.projection.stochastic_gradient import StochasticGradient
from jaxcp._problems.affine_vi import AffineVI
from jaxcp._problems.base import Problem
from jaxcp._problems.cone import ConeLCP
from jaxcp._problems.contact import FrictionalContact
from jaxcp._problems.discretise import scenarios_from_marginals, scenarios_from_samples
from jaxcp._problems.extended import ExtendedLCP
from jaxcp._problems.extended_horizontal import ExtendedHorizontalLCP
from jaxcp._problems.horizontal import HorizontalLCP
from jaxcp._problems.lcp import LCP
from jaxcp._problems.mcp import MCP
from jaxcp._problems.monotone import monotone_matrix
from jaxcp._problems.objectives import Game, Maximize, Minimize
from jaxcp._problems.qp import QP
from jaxcp._problems.sampled import SampledResidual
from jaxcp._problems.stochastic import ExpectedResidual, StochasticLCP
from jaxcp._solve import solve
from jaxcp._sweep.checkpoint import CheckpointError
from jaxcp._sweep.params import Grid
from jaxcp._sweep.progress import SweepProgress
from jaxcp._sweep.run import sweep
from jaxcp._sweep.table import sweep_table

__all__ = [
    "LCP",
    "MCP",
    "QP",
    "AcceleratedProjection",
    "ActiveSet",
    "AffineVI",
    "BlockPivoting",
    "BoxIteration",
    "CheckpointError",
    "ConeLCP",
    "ContactNewton",
    "DirectInteriorPoint",
    "DualActiveSet",
    "ExpectedResidual",
    "ExtendedHorizontalLCP",
    "ExtendedLCP",
    "Extragradient",
    "FeasibleLevenbergMarquardt",
    "FrictionalContact",
    "Game",
    "Grid",
    "HalfspaceProjection",
    "HorizontalLCP",
    "InteriorPoint",
    "JosephyNewton",
    "Lemke",
    "LevenbergMarquardt",
    "MaxMinIteration",
    "Maximize",
    "Minimize",
    "MinimumMapNewton",
    "NewtonKrylov",
    "PiecewiseNewton",
    "PrincipalPivoting",
    "Problem",
    "ProjectedGaussSeidel",
    "ProjectedNewton",
    "ProximalNewton",
    "SampledResidual",
    "ScenarioNewton",
    "SemismoothNewton",
    "SmoothingLevenbergMarquardt",
    "SmoothingNewton",
    "Solution",
    "SolveError",
    "Solver",
    "SparseInteriorPoint",
    "SparseSmoothingNewton",
    "Status",
    "StochasticGradient",
    "StochasticLCP",
    "SweepProgress",
    "derivative_error",
    "error_bound",
    "fischer_burmeister",
    "minimum",
    "models",
    "monotone_matrix",
    "plot",
    "report",
    "scenarios_from_marginals",
    "scenarios_from_samples",
    "solve",
    "sweep",
    "sweep_table",
]


_stored.publish({name: globals()[name] for name in __all__})
