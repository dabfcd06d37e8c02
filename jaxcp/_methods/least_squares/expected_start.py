"""Descend on a stochastic problem from the solution of its expected-value problem."""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import data_tolerance
from jaxcp._base.status import Status
from jaxcp._forms.base import largest
from jaxcp._forms.maps import Maps
from jaxcp._forms.scenarios import Residual, Scenarios
from jaxcp._methods.base import Attempt, Limits, Solver


@dataclasses.dataclass(frozen=True)
class FromExpectedValue(Solver):
    """Run `method` from the expected-value solution, since a common solution is one of those.

    An expected residual is also minimised from zero, and the lower minimum kept. A `z0` replaces
    these starts, unless the expected-value solution is far better.
    """

    method: Solver
    solve_mean: Callable[[Maps, Array | None], Attempt]
    """Takes the mean of the maps, and the clock."""

    _accepts = (Scenarios,)

    def _step_cap(self, form: Scenarios) -> int:
        return self.method._step_cap(form)

    def _run(
        self, form: Scenarios, start: Array, limits: Limits, before: Attempt | None
    ) -> Attempt:
        descend = partial(self.method._run, form, limits=limits, before=before)
        mean = self.solve_mean(form.mean, limits.clock)
        # A near miss is as good a start. The point of a failure may be far out on a ray.
        is_near = mean.residual <= data_tolerance(start.dtype) * largest(form.mean.q)
        expected = form.starting_point(jnp.where(is_near, mean.point, 0))
        if limits.warm:
            # A later stage is given zero if the user gave no start.
            is_given = before is None or (start > 0).any()
            return descend(jnp.where(is_given, better_start(form, start, expected), expected))
        if not isinstance(form, Residual):
            return descend(expected)
        # An expected residual has many local minima, and neither start is always the better.
        attempts = lax.map(descend, jnp.stack([expected, start]))
        best = jnp.lexsort((attempts.merit, attempts.status != Status.SOLVED))[0]
        return jax.tree.map(lambda field: field[best], attempts)


def better_start(form: Scenarios, given: Array, expected: Array) -> Array:
    """The user's start chooses among local minima, but must not lose a common solution."""
    values = lax.map(form.value, jnp.stack([given, expected]))
    return jnp.where(values[0] <= 1e6 * values[1], given, expected)
