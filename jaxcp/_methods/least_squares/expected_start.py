"""The default for stochastic problems: descend from the solution of the expected-value problem."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import data_tolerance
from jaxcp._base.status import Status
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import largest
from jaxcp._forms.scenarios import Residual, Scenarios
from jaxcp._methods.base import Attempt, Limits, Solver
from jaxcp._methods.least_squares.feasible import FeasibleLevenbergMarquardt


@dataclasses.dataclass(frozen=True)
class FromExpectedValue(FeasibleLevenbergMarquardt):
    """A common solution also solves the expected-value problem, which `on_mean` try in turn."""

    on_mean: tuple[Solver, ...] = ()

    def _run(
        self, form: Scenarios, start: Array, limits: Limits, before: Attempt | None
    ) -> Attempt:
        descend = partial(super()._run, form, limits=limits, before=before)
        hint = form.starting_point(self._solve_mean(form, limits))
        starts = jnp.stack([hint, start])
        if limits.warm:
            # The user's start chooses among local minima, but must not lose a common solution.
            values = lax.map(form.value, starts)
            return descend(jnp.where(values[1] <= 1e6 * values[0], start, hint))
        if not isinstance(form, Residual):
            return descend(hint)
        # An expected residual has many local minima, and neither start is always the better.
        attempts = lax.map(descend, starts)
        best = jnp.lexsort((attempts.merit, attempts.status != Status.SOLVED))[0]
        return jax.tree.map(lambda field: field[best], attempts)

    def _solve_mean(self, form: Scenarios, limits: Limits) -> Array:
        box = AffineBox(form.mean.M, form.mean.q[0])

        def run(solver: Solver) -> tuple[Array, Array]:
            cap = jnp.int32(solver._step_cap(box))
            own = limits._replace(tol=None, max_steps=cap, history=None, warm=False)
            attempt = solver._run(box, box.zeros, own, None)
            # A near miss is as good a start. The point of a failure may be far out on a ray.
            is_near = attempt.residual <= data_tolerance(box.q.dtype) * largest(box.q)
            ended = is_near | (attempt.status == Status.INFEASIBLE)
            return jnp.where(is_near, attempt.point, 0), ended

        outcome = run(self.on_mean[0])
        for solver in self.on_mean[1:]:
            outcome = lax.cond(outcome[1], lambda same: same, lambda _, s=solver: run(s), outcome)
        return outcome[0]
