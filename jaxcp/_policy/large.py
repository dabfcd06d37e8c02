"""The default policy for sparse and matrix-free problems, and where dense methods take over."""

from typing import Any

import jax

from jaxcp._forms.base import Form
from jaxcp._forms.large import LargeBox, LargeNonlinearBox, OperatorBox
from jaxcp._linalg.pattern import Route
from jaxcp._linalg.sparse import SparseMatrix
from jaxcp._methods.base import Solver
from jaxcp._methods.densified import Densified
from jaxcp._methods.direct.nonlinear import JosephyNewton, LinearisingInteriorPoint, SmoothingNewton
from jaxcp._methods.direct.stages import DirectInteriorPoint
from jaxcp._methods.interior.sparse import InteriorStart
from jaxcp._methods.newton.krylov import BriefNewton, NewtonKrylov
from jaxcp._methods.projection.accelerated import AcceleratedStart
from jaxcp._methods.projection.extragradient import ExtragradientStart
from jaxcp._policy.dense import affine_stages, nonlinear_stages
from jaxcp._xla.target import defers, has_host

ALWAYS_DENSE = 64
"""Up to this many unknowns, dense methods are the fastest even for a tridiagonal matrix."""
DENSE_UNLESS_TRIDIAGONAL = 400
DENSE_FALLBACK = 1500
"""Up to this many, dense methods get what the sparse ones leave."""
DENSE_ON_REQUEST = 5000
"""Up to this many, a dense solver that the user names gets a dense copy."""


def iterative_stages(form: LargeBox) -> tuple[Solver, ...]:
    """Each method that only finds a start is followed by Newton's, which has the last word."""
    if not isinstance(form, OperatorBox):
        return NewtonKrylov(), InteriorStart(), NewtonKrylov()
    if is_narrow(form.M):
        return BriefNewton(), InteriorStart(), BriefNewton()
    newton = NewtonKrylov()
    stages = newton, ExtragradientStart(), newton, InteriorStart(), newton
    return (AcceleratedStart(), *stages) if form.preconditioner is None else stages


def direct_stages(form: LargeBox) -> tuple[Solver, ...]:
    """The methods that factor on the host."""
    if not isinstance(form, LargeNonlinearBox):
        return DirectInteriorPoint(), SmoothingNewton(), DirectInteriorPoint()
    exact, interior = JosephyNewton(), LinearisingInteriorPoint()
    if form.colouring is not None and form.colouring.is_costly:
        return interior, exact, SmoothingNewton(), exact
    return exact, SmoothingNewton(), exact, interior, exact


def sparse_stages(form: LargeBox) -> tuple[Solver, ...]:
    """The form's route says whether factoring or iterating comes first."""
    iterative, direct = iterative_stages(form), direct_stages(form) if has_host() else ()
    if form.route is Route.FACTOR and direct:
        # The pattern of a nonlinear problem may be the user's, and wrong.
        return direct if form.is_affine else (*direct, *iterative)
    if form.route is Route.ITERATE:
        # Band elimination needs no host, so a program that must hold everything calls none.
        is_band = isinstance(form, OperatorBox) and is_narrow(form.M)
        return (*iterative, *direct) if is_band and defers() else iterative
    split = 1 + [isinstance(stage, NewtonKrylov) for stage in iterative].index(True)
    stages = *iterative[:split], *direct, *iterative[split:]
    if form.route is Route.UNKNOWN and direct:
        return DirectInteriorPoint(if_best=True), *stages
    return stages


def named_stages(solver: Solver, form: Form) -> tuple[Solver, ...]:
    """What runs when the user names a solver."""
    return (solver,)


def large_stages(form: LargeBox, warm: bool) -> tuple[Solver, ...]:
    if form.size > DENSE_FALLBACK:
        return sparse_stages(form)
    policy = affine_stages if form.is_affine else nonlinear_stages
    dense = policy(jax.eval_shape(type(form).densified, form), False)
    return *sparse_stages(form), *map(Densified, dense)


def is_narrow(matrix: Any) -> bool:
    """Whether the pattern is known, before any value is seen, to suit band elimination."""
    return type(matrix) is SparseMatrix and matrix.is_narrow


def is_tridiagonal(matrix: Any) -> bool:
    return is_narrow(matrix) and not matrix.others and max(map(abs, matrix.offsets)) <= 1
