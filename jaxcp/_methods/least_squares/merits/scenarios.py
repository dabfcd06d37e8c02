"""The merit of a stochastic problem. Its many rows are summed into an n by n system."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._forms.blocks import total
from jaxcp._forms.maps import ALL, Chosen, Maps
from jaxcp._forms.scenarios import Penalties, Scenarios
from jaxcp._linalg.gram import as_operator, solve_definite
from jaxcp._methods.least_squares.merits.base import Direction, Merit, step_to_bounds

# Above _LARGE unknowns, a step in which at most one in _FEW can move works on those alone.
_LARGE, _FEW = 128, 8
_ROUNDS = 16


class ScenariosMerit(Merit):
    """In the user's units, since a compromise depends on them."""

    form: Scenarios

    def __init__(self, form: Scenarios) -> None:
        self._assign(form=form)

    def enter(self, point: Array) -> Array:
        return point

    def point(self, v: Array) -> Array:
        return v

    def project(self, v: Array) -> Array:
        return jnp.maximum(v, 0)

    def candidate(self, v: Array) -> Array:
        """v as a common solution would have it: zero where the mean of f is the larger."""
        mean = self.form.mean
        return jnp.where(mean.column_sizes() * v < mean(v)[0], 0, v)

    def value(self, v: Array) -> Array:
        return self.form.value(v)

    def direction(self, v: Array, damping: Array, curved: Array | bool = False) -> Direction:
        """With `curved`, the residuals' own curvature is included if that leaves the model convex.

        Without it, convergence to a minimum whose residuals are not zero is only linear.
        """
        gradient, n = self.form.gradient(v), len(v)
        movable = (v > 0) | (gradient < 0)

        def in_all() -> Direction:
            return self._newton(v, gradient, damping, curved, ALL)

        def in_few() -> Direction:
            chosen = jnp.argsort(~movable)[: n // _FEW]
            step, _, curvature = self._newton(v, gradient, damping, curved, chosen)
            zeros = jnp.zeros_like(v)
            return Direction(zeros.at[chosen].set(step), gradient, zeros.at[chosen].set(curvature))

        if n <= _LARGE or self.form.is_sparse:
            return in_all()
        return lax.cond(movable.sum() <= n // _FEW, in_few, in_all)

    def _newton(
        self, v: Array, gradient: Array, damping: Array, curved: Array | bool, chosen: Chosen
    ) -> Direction:
        blocks, x, gradient = self.form.blocks(), v[chosen], gradient[chosen]
        fixed = [block.hessian(v, False, chosen) for block in blocks if not block.paired]
        penalties = self.form.inactive_penalties(v)

        def attempt(state: tuple[Direction, Array, Array]) -> tuple[Direction, Array, Array]:
            _, exact, _ = state
            hessian = total(
                fixed + [each.hessian(v, exact, chosen) for each in blocks if each.paired]
            )
            step = _damped_step(x, gradient, hessian, damping, penalties, chosen)
            again = exact & ~((gradient * step).sum() < 0)
            curvature = jnp.abs(as_operator(hessian).diagonal())
            return Direction(step, gradient, curvature), jnp.array(False), again

        start = Direction(x, x, x), jnp.asarray(curved), jnp.array(True)
        return lax.while_loop(lambda state: state[2], attempt, start)[0]


class _Round(NamedTuple):
    step: Array
    held: Array
    """The unknowns that the step puts on their bound."""
    active: Array
    """The penalties that it takes into account."""
    number: Array
    going: Array


def _damped_step(
    x: Array,
    gradient: Array,
    hessian: Any,
    damping: Array,
    penalties: Penalties | None,
    chosen: Chosen,
) -> Array:
    """Minimise the damped model, and again with any bounds and penalties that the step runs into.

    A line search could not do that: beside a steep penalty, only a very short step descends.
    """
    eps, curvature = epsilon(x.dtype), jnp.abs(as_operator(hessian).diagonal())
    idle = (curvature == 0) | ((x == 0) & (gradient == 0))

    def rows_after(rows: Maps, step: Array) -> Array:
        return rows(jnp.zeros_like(rows.q[0]).at[chosen].set(step))

    def solve(last: _Round) -> _Round:
        system, slope = hessian, gradient
        if penalties is not None:
            rows, weights = penalties.rows, jnp.where(last.active, penalties.weights, 0)
            system += rows.gram(weights, chosen)
            slope += rows.pull_back(weights * rows.q)[chosen]
        system, to_bound = as_operator(system), jnp.where(last.held, -x, 0)
        free, right = ~(last.held | idle), slope + system @ to_bound
        step = to_bound - solve_definite(system, free, damping * curvature, right)
        inside, active = jnp.maximum(step, -x), last.active
        change = (inside * (gradient + as_operator(hessian) @ inside / 2)).sum()
        if penalties is not None:
            active |= (rows_after(rows, step) > 0) & (penalties.weights > 0)
            change += (penalties.weights * jnp.maximum(rows_after(rows, inside), 0) ** 2).sum() / 2
        # Penalties come first, since a bound may have been crossed only for want of them.
        held = last.held | ((x + step <= 0) & ~idle & (active == last.active).all())
        decrement = -(gradient * step).sum()
        descends, is_poor = decrement > 0, change > -decrement / 4
        going = descends & is_poor & ((held != last.held).any() | (active != last.active).any())
        step = jnp.where(descends | (last.number == 0), step, last.step)
        return _Round(step, held, active, last.number + 1, going & (last.number < _ROUNDS))

    held, _ = step_to_bounds(x, gradient, curvature, 0, jnp.inf)
    active = jnp.zeros(0 if penalties is None else penalties.weights.shape, bool)
    first = _Round(x, held, active, jnp.int32(0), jnp.array(True))
    step = lax.while_loop(lambda last: last.going, solve, first).step
    # Damping alone would let an unknown approach its bound for ever.
    arrives = x + step <= jnp.minimum(2 * damping + eps**0.5, 0.01) * x
    return jnp.where(arrives, jnp.minimum(step, -x), step)
