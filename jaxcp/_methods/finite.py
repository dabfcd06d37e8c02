"""The base of the first methods for models with multipliers. Only their answer is checked."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import all_finite, finite_or_zero, select
from jaxcp._base.status import Status
from jaxcp._forms.base import largest
from jaxcp._methods.base import Attempt, Limits, Solver, conclude, is_better, record
from jaxcp._methods.reformulated import with_flat_history
from jaxcp._verdict.check import Check, quick_check


class Found(NamedTuple):
    point: Array
    steps: Array
    is_cut_short: Array
    factors: Any = None
    """See `Attempt.factors`."""


class FiniteSolver(Solver):
    """A first stage that runs to its end, so that only its last point is checked."""

    @abc.abstractmethod
    def _search(self, form: Any, start: Array, limits: Limits) -> Found: ...

    def _run(self, form: Any, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        with jax.debug_nans(False):  # steps and checks compute quotients that they then discard
            return self._attempt(form, start, limits)

    def _attempt(self, form: Any, start: Array, limits: Limits) -> Attempt:
        point, steps, is_cut_short, factors = self._search(form, start, limits)
        check = quick_check(form, point, limits.tol)
        no = jnp.array(False)
        if limits.warm:
            # A start that solves the problem is kept, and only gains its multipliers.
            z, multipliers = jnp.split(point, [form.primal])
            start = jnp.concatenate([start[: form.primal], finite_or_zero(multipliers)])
            is_near = largest(start - point) <= epsilon(z.dtype) ** 0.5 * largest(z)
            first = lax.cond(
                is_near | ~check.certain | (limits.tol is not None or limits.history is not None),
                lambda: quick_check(form, start, limits.tol),
                lambda: Check.of(check.f, jnp.full_like(check.residual, jnp.inf), no),
            )
            steps = jnp.where(first.settled, 0, steps)
        else:
            first = Check.of(form.evaluate(start), largest(form.constants().natural_residual()), no)
        improved = (check.settled | is_better(check, first)) & ~first.settled
        improved = lax.optimization_barrier(improved & all_finite(point))
        point, check = select(improved, (point, check), (start, first))
        # Invalid data leave a row undefined, so a point that passes vouches for them.
        valid = lax.cond(check.certain, lambda: jnp.array(True), form.is_valid)
        halt = jnp.where(is_cut_short, Status.MAX_STEPS, Status.STALLED)
        history = record(limits.history, jnp.int32(0), first.residual)
        attempt = conclude(form, point, check, valid, halt, steps, history)
        return with_flat_history(attempt, 0, first.residual)._replace(factors=factors)
