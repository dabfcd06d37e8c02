"""The default policy for sparse and matrix-free problems, and where dense methods take over."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jaxcp._forms.large import LargeBox, OperatorBox
from jaxcp._linalg.sparse import SparseMatrix
from jaxcp._solvers.accelerated import AcceleratedStart
from jaxcp._solvers.base import Attempt, Briefly, Limits, Solver
from jaxcp._solvers.extragradient import ExtragradientStart
from jaxcp._solvers.lemke import Lemke
from jaxcp._solvers.newton_krylov import BriefNewton, NewtonKrylov
from jaxcp._solvers.sparse_interior_point import InteriorStart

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


def box_stages(form: LargeBox) -> tuple[Solver, ...]:
    stages = sparse_stages(form)
    if not isinstance(form, OperatorBox) or form.size > DENSE_FALLBACK:
        return stages
    if is_tridiagonal(form.M):  # each stage costs compile time, and here only pivoting adds much
        return *stages, Densified(Lemke())
    dense = jax.eval_shape(OperatorBox.densified, form).default_stages(False)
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


@dataclasses.dataclass(frozen=True)
class Densified(Solver):
    """A dense method as a later stage for a sparse problem."""

    method: Solver

    _accepts = (OperatorBox,)

    @property
    def _resumes(self) -> bool:  # type: ignore[override]
        return self.method._resumes

    def _step_cap(self, form: OperatorBox) -> int:
        return self.method._step_cap(jax.eval_shape(OperatorBox.densified, form))

    def _run(
        self, form: OperatorBox, start: Array, limits: Limits, before: Attempt | None
    ) -> Attempt:
        return self.method._run(form.densified(), start, limits, before)
