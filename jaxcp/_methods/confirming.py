"""The base of the methods that watch only the residual, and confirm their answer once."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcp._base.status import Status
from jaxcp._methods.base import Attempt, IterativeSolver, Limits
from jaxcp._verdict.check import Check
from jaxcp._verdict.estimated import (
    EstimatedForm,
    check_provisionally,
    confirm,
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
        if limits.tol is not None or self._hands_over:
            return attempt
        solved = confirm(form, attempt.point) & (attempt.status != Status.INVALID_INPUT)
        return attempt._replace(status=jnp.where(solved, Status.SOLVED, attempt.status))
