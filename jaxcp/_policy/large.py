"""The default policy for sparse and matrix-free problems, and where dense methods take over."""

from typing import Any

import jax

from jaxcp._forms.large import LargeBox, OperatorBox
from jaxcp._linalg.sparse import SparseMatrix
from jaxcp._methods.base import Briefly, Solver
from jaxcp._methods.densified import Densified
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


def sparse_stages(form: LargeBox) -> tuple[Solver, ...]:
    """Each method that only finds a start is followed by Newton's, which has the last word."""
    if not isinstance(form, OperatorBox):
        return NewtonKrylov(), InteriorStart(), NewtonKrylov()
    if is_narrow(form.M):
        return BriefNewton(), InteriorStart(), BriefNewton()
    newton = NewtonKrylov()
    stages = newton, ExtragradientStart(), newton, InteriorStart(), newton
    return (AcceleratedStart(), *stages) if form.preconditioner is None else stages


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
