"""The base of the methods that watch only the residual, and confirm their answer once."""

from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.status import Status
from jaxcp._methods.base import Attempt, IterativeSolver, Limits
from jaxcp._verdict.check import Check
from jaxcp._verdict.estimated import (
    Estimate,
    EstimatedForm,
    check_estimated,
    check_provisionally,
    estimate_at,
    sizes_at,
)


def leaving_steps(limits: Limits, before: Attempt | None, cap: int) -> Limits:
    """Limits under which an early stage keeps its own cap, however high the user's is."""
    taken = 0 if before is None else before.steps
    return limits._replace(max_steps=jnp.minimum(limits.max_steps, taken + cap))


class ConfirmingSolver(IterativeSolver):
    _hands_over: ClassVar[bool] = False
    """Leave the verdict to a Newton stage that follows, whose first step is the same solve."""

    def _observe(
        self, form: EstimatedForm, setup: Any, state: Any, tol: Array | None
    ) -> tuple[Array, Check]:
        return state.point, check_provisionally(form, state.point, tol)

    def _run(
        self, form: EstimatedForm, start: Array, limits: Limits, before: Attempt | None
    ) -> Attempt:
        if self._hands_over:
            limits = leaving_steps(limits, before, self._step_cap(form))
        attempt = super()._run(form, start, limits, before)
        if limits.tol is not None:
            return attempt
        point, f, status = attempt.point, attempt.f, attempt.status
        violation = form.violation(point, f)
        solved = (violation == 0).all() & (attempt.steps == 0)
        if not self._hands_over:
            unknown = Estimate(jnp.array(jnp.inf, point.dtype), jnp.array(True))
            hopeful = sizes_at(form, point, f).admit(violation)
            estimate = lax.cond(hopeful, partial(estimate_at, form), lambda *_: unknown, point, f)
            solved |= check_estimated(form, point, None, estimate).solved
        gave_up = jnp.where(attempt.steps < limits.max_steps, Status.STALLED, Status.MAX_STEPS)
        verdict = jnp.where(status == Status.SOLVED, gave_up, status)
        verdict = jnp.where(solved & (status != Status.INVALID_INPUT), Status.SOLVED, verdict)
        return attempt._replace(status=verdict.astype(jnp.int32))
