"""The default policy for sparse and matrix-free problems, and where dense methods take over."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax

from jaxcp._base.pytree import is_eager
from jaxcp._forms.large import LargeBox, LargeNonlinearBox, OperatorBox
from jaxcp._linalg.pattern import Route
from jaxcp._linalg.sparse import SparseMatrix
from jaxcp._methods.base import Briefly, Solver
from jaxcp._methods.densified import Densified
from jaxcp._methods.direct.nonlinear import JosephyNewton, LinearisingInteriorPoint, SmoothingNewton
from jaxcp._methods.direct.stages import DirectInteriorPoint, Placed
from jaxcp._methods.interior.sparse import InteriorStart
from jaxcp._methods.newton.krylov import BriefNewton, NewtonKrylov
from jaxcp._methods.pivoting.lemke import Lemke
from jaxcp._methods.projection.accelerated import AcceleratedStart
from jaxcp._methods.projection.extragradient import ExtragradientStart
from jaxcp._policy.dense import affine_stages, nonlinear_stages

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


def sparse_stages(form: LargeBox) -> tuple[Solver, ...]:
    """Factorisations on the host take their place among the iterations by the form's route."""
    iterative, route = iterative_stages(form), form.route
    factoring = tuple(Placed(stage, None) for stage in _factoring_stages(form))
    if route is Route.ITERATE:
        # A compiled band solve calls no host. Outside `jit` an unused stage costs nothing.
        is_free = isinstance(form, OperatorBox) and is_narrow(form.M) and is_eager()
        return (*iterative, *factoring) if is_free else iterative
    if route is Route.FACTOR:
        # The pattern of a nonlinear problem may be the user's, and wrong.
        return *factoring, *(_without_host(iterative) if form.is_affine else iterative)
    split = 1 + [isinstance(stage, NewtonKrylov) for stage in iterative].index(True)
    stages = *iterative[:split], *factoring, *iterative[split:]
    if route is Route.UNKNOWN:
        return Placed(DirectInteriorPoint(if_best=True), None), *stages
    return stages


def _factoring_stages(form: LargeBox) -> tuple[Solver, ...]:
    if isinstance(form, LargeNonlinearBox):
        exact, interior = JosephyNewton(), LinearisingInteriorPoint()
        if form.colouring is not None and form.colouring.is_costly:
            return interior, exact, SmoothingNewton(), exact
        return exact, SmoothingNewton(), exact, interior, exact
    direct = DirectInteriorPoint()
    return (direct,) if _is_monotone(form) else (direct, SmoothingNewton(), direct)


def _without_host(stages: Iterable[Solver]) -> tuple[Solver, ...]:
    """Stages for an exported program or an accelerator alone."""
    is_here = is_eager() and jax.default_backend() == "cpu"
    return () if is_here else tuple(Placed(None, stage) for stage in stages)


def _is_monotone(form: LargeBox) -> bool:
    return isinstance(form, OperatorBox) and getattr(form.M, "is_monotone", False)


def large_stages(form: LargeBox, warm: bool) -> tuple[Solver, ...]:
    stages = sparse_stages(form)
    if form.size > DENSE_FALLBACK:
        return stages
    if isinstance(form, OperatorBox) and not _is_monotone(form):
        # Each stage costs compile time, and after these direct solves only pivoting adds much.
        if is_tridiagonal(form.M):
            return *stages, Densified(Lemke())
        if form.route is Route.FACTOR:
            return *stages, Densified(Lemke(restarts=2)), *_without_host(_dense_stages(form))
    dense = _dense_stages(form)
    return *stages, *(_without_host(dense) if _is_monotone(form) else dense)


def _dense_stages(form: LargeBox) -> Iterator[Solver]:
    policy = affine_stages if form.is_affine else nonlinear_stages
    yield from map(_densified, policy(jax.eval_shape(type(form).densified, form), False))


def _densified(stage: Solver) -> Solver:
    if isinstance(stage, Briefly):
        return Briefly(Densified(stage.solver), stage.steps)
    return Densified(stage)


def is_narrow(matrix: Any) -> bool:
    """Whether the pattern is known, before any value is seen, to suit band elimination."""
    return type(matrix) is SparseMatrix and matrix.is_narrow


def is_tridiagonal(matrix: Any) -> bool:
    return is_narrow(matrix) and not matrix.others and max(map(abs, matrix.offsets)) <= 1
