"""Apply a dense method to a sparse problem."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.status import Status
from jaxcp._forms.large import LargeBox
from jaxcp._methods.base import Attempt, Limits, Solver
from jaxcp._verdict.check import full_check


@dataclasses.dataclass(frozen=True)
class Densified(Solver):
    """A dense method as a later stage for a sparse problem."""

    method: Solver

    _accepts = (LargeBox,)

    @property
    def _resumes(self) -> bool:  # type: ignore[override]
        return self.method._resumes

    def _step_cap(self, form: LargeBox) -> int:
        return self.method._step_cap(jax.eval_shape(type(form).densified, form))

    def _run(self, form: LargeBox, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        dense = form.densified()
        attempt = self.method._run(dense, start, limits, before)
        if limits.tol is not None:
            return attempt
        # The engine sees only the sparse form, which has no full check.
        is_solved = full_check(dense, attempt.point)
        return attempt._replace(status=jnp.where(is_solved, Status.SOLVED, attempt.status))
