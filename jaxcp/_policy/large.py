"""The default policy for sparse and matrix-free problems, and where dense methods take over."""

from typing import Any

import jax

from jaxcp._forms.base import Form
from jaxcp._forms.large import LargeBox, LargeNonlinearBox, OperatorBox
from jaxcp._linalg.pattern import Route
from jaxcp._linalg.sparse import SparseMatrix
from jaxcp._methods.base import Solver
from jaxcp._methods.densified import Densified
from jaxcp._methods.direct.interior_point import DirectInteriorPoint
from jaxcp._methods.direct.josephy import JosephyNewton
from jaxcp._methods.direct.smoothing import SparseSmoothingNewton
from jaxcp._methods.interior.sparse import SparseInteriorPoint
from jaxcp._methods.newton.krylov import NewtonKrylov
from jaxcp._methods.projection.accelerated import AcceleratedStart
from jaxcp._methods.projection.extragradient import ExtragradientStart
from jaxcp._policy.dense import affine_stages, nonlinear_stages
from jaxcp._xla.target import defers, has_host

ALWAYS_DENSE = 64
"""Up to this many unknowns, dense methods are the fastest even for a tridiagonal matrix."""
DENSE_UNLESS_TRIDIAGONAL = 400
DENSE_FALLBACK = 1500
"""Up to this many, dense methods get what the sparse ones leave."""

_NEWTON, _INTERIOR = NewtonKrylov(), SparseInteriorPoint()
_BRIEF_NEWTON = NewtonKrylov(steps=20)
_ACCELERATED, _EXTRAGRADIENT = AcceleratedStart(), ExtragradientStart()
_DIRECT, _JOSEPHY, _SMOOTHING = DirectInteriorPoint(), JosephyNewton(), SparseSmoothingNewton()


def _affine_stages(form: OperatorBox) -> tuple[Solver, ...]:
    """A method that only comes near a solution is followed by one that ends on its active set."""
    factoring = _DIRECT, _SMOOTHING, _DIRECT
    slow_iterations = _EXTRAGRADIENT, _NEWTON, _INTERIOR, _NEWTON
    # On a band, interior-point steps are faster than moving a free boundary a cell at a time.
    on_a_band = _BRIEF_NEWTON, _INTERIOR, _BRIEF_NEWTON
    route = _route(form)
    if route is Route.FACTOR:
        return factoring
    if is_narrow(form.M):
        # Elimination needs no host, so a program that must hold all its code calls none.
        return (*on_a_band, *factoring) if defers() else on_a_band
    if form.preconditioner is not None:
        return _NEWTON, *slow_iterations
    if route is Route.ITERATE:
        return _ACCELERATED, _NEWTON, *slow_iterations
    on_a_grid = _ACCELERATED, _NEWTON, *factoring, *slow_iterations
    if route is Route.ITERATE_FIRST:
        return on_a_grid
    return DirectInteriorPoint(only_if_faster=True), *on_a_grid  # the pattern is traced


def _nonlinear_stages(form: LargeNonlinearBox) -> tuple[Solver, ...]:
    factoring = _JOSEPHY, _SMOOTHING, _JOSEPHY, _DIRECT, _JOSEPHY
    if form.colouring is None or _route(form) is Route.ITERATE:
        return _NEWTON, _INTERIOR, _NEWTON
    if form.route is Route.ITERATE_FIRST:
        return _NEWTON, *factoring, _INTERIOR, _NEWTON
    if form.colouring.is_costly:  # the interior-point method needs the fewest factorisations
        return _DIRECT, _JOSEPHY, _SMOOTHING, _JOSEPHY, _NEWTON, _INTERIOR, _NEWTON
    return *factoring, _NEWTON, _INTERIOR, _NEWTON


def sparse_stages(form: LargeBox) -> tuple[Solver, ...]:
    if isinstance(form, LargeNonlinearBox):
        return _nonlinear_stages(form)
    assert isinstance(form, OperatorBox)
    return _affine_stages(form)


def named_stages(solver: Solver, form: Form) -> tuple[Solver, ...]:
    """What runs when the user names a solver."""
    if solver == _INTERIOR and isinstance(form, OperatorBox) and _route(form) is Route.FACTOR:
        return (_DIRECT,)
    is_linearising = isinstance(solver, DirectInteriorPoint) and not isinstance(form, OperatorBox)
    return (solver, _JOSEPHY) if is_linearising or solver == _SMOOTHING else (solver,)


def large_stages(form: LargeBox, warm: bool) -> tuple[Solver, ...]:
    if form.size > DENSE_FALLBACK:
        return sparse_stages(form)
    policy = affine_stages if form.is_affine else nonlinear_stages
    dense = policy(jax.eval_shape(type(form).densified, form), False)
    return *sparse_stages(form), *map(Densified, dense)


def needs_pattern(solver: Solver | None) -> bool:
    """Whether it may factor the Jacobian of an `MCP`."""
    return isinstance(solver, DirectInteriorPoint | JosephyNewton | SparseSmoothingNewton | None)


def _route(form: LargeBox) -> Route:
    return form.route if has_host() else Route.ITERATE


def is_narrow(matrix: Any) -> bool:
    """Whether the pattern is known, before any value is seen, to suit band elimination."""
    return type(matrix) is SparseMatrix and matrix.is_narrow


def is_tridiagonal(matrix: Any) -> bool:
    return is_narrow(matrix) and not matrix.others and max(map(abs, matrix.offsets)) <= 1
