"""The default policy for sparse and matrix-free problems, and where dense methods take over."""

from typing import Any

import jax

from jaxcp._base.pytree import is_eager
from jaxcp._forms.large import LargeBox, OperatorBox
from jaxcp._linalg.pattern import Route
from jaxcp._linalg.sparse import SparseMatrix
from jaxcp._methods.base import Briefly, Solver
from jaxcp._methods.densified import Densified
from jaxcp._methods.direct.nonlinear import JosephyNewton, SmoothingNewton
from jaxcp._methods.direct.stages import DirectInteriorPoint, Placed
from jaxcp._methods.interior.sparse import InteriorStart
from jaxcp._methods.newton.krylov import BriefNewton, NewtonKrylov
from jaxcp._methods.pivoting.lemke import Lemke
from jaxcp._methods.projection.accelerated import AcceleratedStart
from jaxcp._methods.projection.extragradient import ExtragradientStart
from jaxcp._policy.dense import affine_stages

ALWAYS_DENSE = 64
"""Up to this many unknowns, dense methods are the fastest even for a tridiagonal matrix."""
DENSE_UNLESS_TRIDIAGONAL = 400
DENSE_FALLBACK = 1500
"""Up to this many, dense methods get what the sparse ones leave, and all of a nonlinear problem."""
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


def sparse_stages(form: LargeBox) -> tuple[Solver, ...]:
    """Factorisations on the host take their place among the iterations by the form's route."""
    iterative, route = iterative_stages(form), form.route
    factoring = _factoring_stages(form)
    if route is Route.ITERATE:
        # A compiled band solve calls no host. Outside `jit` an unused stage costs nothing.
        is_free = isinstance(form, OperatorBox) and is_narrow(form.M) and is_eager()
        return (*iterative, *factoring) if is_free else iterative
    if route is Route.FACTOR:
        if not form.is_affine:  # the pattern may be the user's, and wrong
            return *factoring, *iterative
        if is_eager() and jax.default_backend() == "cpu":
            return factoring
        return *factoring, *(Placed(None, stage) for stage in iterative)
    after_newton = 1 + next(
        k for k, stage in enumerate(iterative) if isinstance(stage, NewtonKrylov)
    )
    stages = *iterative[:after_newton], *factoring, *iterative[after_newton:]
    if route is Route.UNKNOWN:
        return Placed(DirectInteriorPoint(if_best=True), None), *stages
    return stages


def _factoring_stages(form: LargeBox) -> tuple[Solver, ...]:
    exact = DirectInteriorPoint() if form.is_affine else JosephyNewton()
    return tuple(Placed(stage, None) for stage in (exact, SmoothingNewton(), exact))


def large_stages(form: LargeBox, warm: bool) -> tuple[Solver, ...]:
    stages = sparse_stages(form)
    if not isinstance(form, OperatorBox) or form.size > DENSE_FALLBACK:
        return stages
    if is_tridiagonal(form.M):  # each stage costs compile time, and here only pivoting adds much
        return *stages, Densified(Lemke())
    dense = affine_stages(jax.eval_shape(OperatorBox.densified, form), False)
    return *stages, *map(_densified, dense)


def _densified(stage: Solver) -> Solver:
    if isinstance(stage, Briefly):
        return Briefly(Densified(stage.solver), stage.steps)
    return Densified(stage)


def is_narrow(matrix: Any) -> bool:
    """Whether the pattern is known, before any value is seen, to suit band elimination."""
    return type(matrix) is SparseMatrix and matrix.is_narrow


def is_tridiagonal(matrix: Any) -> bool:
    return is_narrow(matrix) and not matrix.others and max(map(abs, matrix.offsets)) <= 1
