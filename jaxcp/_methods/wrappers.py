"""Stages that run another method: for fewer steps, on a dense copy, or with a final check."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.status import Status
from jaxcp._forms.large import LargeBox
from jaxcp._methods.base import Attempt, Limits, Solver
from jaxcp._verdict.check import full_check
from jaxcp._verdict.estimated import EstimatedForm, confirm


@dataclasses.dataclass(frozen=True)
class Wrapper(Solver):
    method: Solver

    @property
    def _resumes(self) -> bool:  # type: ignore[override]
        return self.method._resumes

    def _step_cap(self, form: Any) -> int:
        return self.method._step_cap(form)


@dataclasses.dataclass(frozen=True)
class StepLimited(Wrapper):
    """Leaves steps for the later stages, however high the user's `max_steps` is."""

    steps: int

    def _step_cap(self, form: Any) -> int:
        return self.steps

    def _run(self, form: Any, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        last = jnp.minimum(limits.max_steps, self.steps + (0 if before is None else before.steps))
        return self.method._run(form, start, limits._replace(max_steps=last), before)


class Densified(Wrapper):
    """A dense method as a later stage for a sparse problem."""

    def _step_cap(self, form: LargeBox) -> int:
        return self.method._step_cap(jax.eval_shape(type(form).densified, form))

    def _run(self, form: LargeBox, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        dense = form.densified()
        attempt = self.method._run(dense, start, limits, before)
        # The engine sees only the sparse form, which has no full check.
        if limits.tol is None:
            return _solved_if(full_check(dense, attempt.point), attempt)
        return attempt


class Confirmed(Wrapper):
    """An `ApproachingSolver` that no Newton stage follows, and the verdict on its last point."""

    def _run(
        self, form: EstimatedForm, start: Array, limits: Limits, before: Attempt | None
    ) -> Attempt:
        attempt = self.method._run(form, start, limits, before)
        return _solved_if(confirm(form, attempt.point), attempt) if limits.tol is None else attempt


def _solved_if(passes: Array, attempt: Attempt) -> Attempt:
    passes &= attempt.status != Status.INVALID_INPUT
    return attempt._replace(status=jnp.where(passes, Status.SOLVED, attempt.status))
