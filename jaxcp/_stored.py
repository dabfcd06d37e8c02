"""The names under which pickles find our classes, so that modules can move and pickles still load.

A public class or function is stored as `jaxcp.X`. The private classes that they hold are stored
as `jaxcp._stored.X`, so a class that is imported here must stay importable from here.
"""

import sys
import types
from typing import Any

from jaxcp._analysis.error_bound import ErrorBounds
from jaxcp._linalg.operators import Dense
from jaxcp._linalg.sparse import Entries, SparseMatrix, TracedSparseMatrix
from jaxcp._methods.projection.contraction import Convergence
from jaxcp._problems.discretise import Scenarios
from jaxcp._problems.extended_horizontal import ExtendedHorizontalPoint
from jaxcp._problems.horizontal import HorizontalPoint
from jaxcp._problems.rectangular import Functions, Multipliers
from jaxcp._problems.stochastic import CommonSolution

_HELD = (
    CommonSolution,
    Convergence,
    Dense,
    Entries,
    ErrorBounds,
    ExtendedHorizontalPoint,
    Functions,
    HorizontalPoint,
    Multipliers,
    Scenarios,
    SparseMatrix,
    TracedSparseMatrix,
)

# Pickles of release da4b4ab name these modules, which no longer exist.
_FORMER_MODULES = """
    _discretise _error_bound _monotone _ncp _solution _status _solvers _solvers.accelerated
    _solvers.active_set _solvers.base _solvers.block_pivoting _solvers.box_iteration
    _solvers.contraction _solvers.extragradient _solvers.feasible _solvers.gauss_seidel
    _solvers.halfspace _solvers.interior_point _solvers.lemke _solvers.levenberg_marquardt
    _solvers.max_min _solvers.newton _solvers.newton_krylov _solvers.piecewise_newton
    _solvers.pivoting _solvers.projected_newton _solvers.proximal _solvers.sparse_interior_point
    _solvers.stochastic_gradient
"""


def publish(public: dict[str, Any]) -> None:
    for value in public.values():
        if not isinstance(value, types.ModuleType):
            value.__module__ = "jaxcp"
    for kind in _HELD:
        kind.__module__, kind.__qualname__ = "jaxcp", f"_stored.{kind.__name__}"
    for name in _FORMER_MODULES.split():
        module = sys.modules[f"jaxcp.{name}"] = types.ModuleType(f"jaxcp.{name}")
        vars(module).update(public, **{kind.__name__: kind for kind in _HELD})
