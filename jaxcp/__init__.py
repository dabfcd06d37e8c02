"""Batched, differentiable solvers for complementarity problems."""

from jaxcp._exports_models import *  # noqa: F403
from jaxcp._exports_sparse import *  # noqa: F403
from jaxcp._exports_sweep import *  # noqa: F403
from jaxcp._ncp import fischer_burmeister, minimum
from jaxcp._problems.base import Problem
from jaxcp._problems.lcp import LCP
from jaxcp._problems.mcp import MCP
from jaxcp._solution import Solution, SolveError
from jaxcp._solve import solve
from jaxcp._solvers.active_set import ActiveSet
from jaxcp._solvers.base import Solver
from jaxcp._solvers.block_pivoting import BlockPivoting
from jaxcp._solvers.interior_point import InteriorPoint
from jaxcp._solvers.lemke import Lemke
from jaxcp._solvers.newton import SemismoothNewton
from jaxcp._solvers.pivoting import PrincipalPivoting
from jaxcp._solvers.projected_newton import ProjectedNewton
from jaxcp._solvers.proximal import ProximalNewton
from jaxcp._status import Status

__all__ = [
    "LCP",
    "MCP",
    "ActiveSet",
    "BlockPivoting",
    "InteriorPoint",
    "Lemke",
    "PrincipalPivoting",
    "Problem",
    "ProjectedNewton",
    "ProximalNewton",
    "SemismoothNewton",
    "Solution",
    "SolveError",
    "Solver",
    "Status",
    "fischer_burmeister",
    "minimum",
    "solve",
]
