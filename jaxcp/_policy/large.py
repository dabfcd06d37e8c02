"""The default policy for sparse and matrix-free problems, and where dense methods take over."""

import math
from typing import Any

from jaxcp._forms.base import Form
from jaxcp._forms.large import LargeBox, LargeNonlinearBox, OperatorBox
from jaxcp._linalg.pattern import Route
from jaxcp._linalg.sparse import SparseMatrix
from jaxcp._methods.approaching import ApproachingSolver
from jaxcp._methods.base import Solver
from jaxcp._methods.direct.interior_point import DirectIfFaster, DirectInteriorPoint
from jaxcp._methods.direct.josephy import JosephyNewton
from jaxcp._methods.direct.smoothing import SparseSmoothingNewton
from jaxcp._methods.interior.sparse import SparseInteriorPoint
from jaxcp._methods.newton.krylov import NewtonKrylov
from jaxcp._methods.projection.accelerated import AcceleratedStart
from jaxcp._methods.projection.extragradient import ExtragradientStart
from jaxcp._methods.wrappers import Confirmed, Densified, StepLimited
from jaxcp._policy.dense import affine_stages, nonlinear_stages
from jaxcp._xla.target import callbacks_are_harmless, has_host

ALWAYS_DENSE = 64
"""Up to this many unknowns, dense methods are the fastest even for a tridiagonal matrix."""
DENSE_UNLESS_TRIDIAGONAL = 400
DENSE_FALLBACK = 1500
"""Up to this many, dense methods get what the sparse ones leave."""

_NEWTON, _INTERIOR = NewtonKrylov(), SparseInteriorPoint()
_DIRECT, _JOSEPHY, _SMOOTHING = DirectInteriorPoint(), JosephyNewton(), SparseSmoothingNewton()

# A method that only comes near a solution is followed by one that ends on its active set.
_ITERATING = _NEWTON, _INTERIOR, _NEWTON
_FACTORING = _DIRECT, _SMOOTHING, _DIRECT
_NONLINEAR_FACTORING = _JOSEPHY, _SMOOTHING, _JOSEPHY, _DIRECT, _JOSEPHY


def large_stages(form: Any, warm: bool) -> tuple[Solver, ...]:
    if form.size > DENSE_FALLBACK:
        return sparse_stages(form)
    dense = affine_stages if form.is_affine else nonlinear_stages  # these look only at the size
    return *sparse_stages(form), *map(Densified, dense(form, False))


def sparse_stages(form: Any) -> tuple[Solver, ...]:
    return _affine_stages(form) if form.is_affine else _nonlinear_stages(form)


def _affine_stages(form: OperatorBox) -> tuple[Solver, ...]:
    if is_narrow(form.M):
        # Interior-point steps are faster than moving a free boundary a cell at a time.
        newton = StepLimited(_NEWTON, 20)
        may_factor = has_host() and callbacks_are_harmless()
        return newton, _INTERIOR, newton, *(_FACTORING if may_factor else ())
    fast = StepLimited(AcceleratedStart(), 100 + math.isqrt(form.size) // 2), _NEWTON
    slow = ExtragradientStart(), *_ITERATING
    if form.preconditioner is not None:
        return _NEWTON, *slow
    return {
        Route.FACTOR: _FACTORING,
        Route.ITERATE: (*fast, *slow),
        Route.ITERATE_FIRST: (*fast, *_FACTORING, *slow),
        Route.UNKNOWN: (DirectIfFaster(), *fast, *_FACTORING, *slow),
    }[_route(form)]


def _nonlinear_stages(form: LargeNonlinearBox) -> tuple[Solver, ...]:
    if form.colouring is None or _route(form) is Route.ITERATE:
        return _ITERATING
    if form.route is Route.ITERATE_FIRST:
        return _NEWTON, *_NONLINEAR_FACTORING, _INTERIOR, _NEWTON
    if form.colouring.is_costly:  # the interior-point method needs the fewest factorisations
        return _DIRECT, _JOSEPHY, _SMOOTHING, _JOSEPHY, *_ITERATING
    return *_NONLINEAR_FACTORING, *_ITERATING


def named_stages(solver: Solver, form: Form) -> tuple[Solver, ...]:
    """The solver that the user named, and what it needs to reach a verdict."""
    if solver == _INTERIOR and isinstance(form, OperatorBox) and _route(form) is Route.FACTOR:
        return (_DIRECT,)
    if solver == _SMOOTHING or (solver == _DIRECT and not isinstance(form, OperatorBox)):
        return solver, _JOSEPHY
    return (Confirmed(solver) if isinstance(solver, ApproachingSolver) else solver,)


def needs_pattern(solver: Solver | None) -> bool:
    """Whether it may factor the Jacobian of an `MCP`."""
    return solver in (None, _DIRECT, _JOSEPHY, _SMOOTHING)


def _route(form: LargeBox) -> Route:
    return form.route if has_host() else Route.ITERATE


def is_narrow(matrix: Any) -> bool:
    """Whether the pattern is known, before any value is seen, to suit band elimination."""
    return type(matrix) is SparseMatrix and matrix.is_narrow


def is_tridiagonal(matrix: Any) -> bool:
    return is_narrow(matrix) and not matrix.others and max(map(abs, matrix.offsets)) <= 1
