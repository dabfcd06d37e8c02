"""The merit of a stochastic problem. Its many rows are summed into an n by n system."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxcp._base.precision import epsilon
from jaxcp._forms.maps import ALL, Chosen
from jaxcp._forms.scenarios import Scenarios, Walls
from jaxcp._linalg.dense import diagonal, diagonal_matrix, matmul, matvec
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
        slope = jnp.abs(mean.M).max(axis=0)
        return jnp.where(slope * v < mean(v)[0], 0, v)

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

        return lax.cond(movable.sum() <= n // _FEW, in_few, in_all) if n > _LARGE else in_all()

    def _newton(
        self, v: Array, gradient: Array, damping: Array, curved: Array | bool, chosen: Chosen
    ) -> Direction:
        blocks, x, gradient = self.form.blocks(), v[chosen], gradient[chosen]
        fixed = sum(block.hessian(v, False, chosen) for block in blocks if not block.paired)
        walls = self.form.walls(v)
        if walls is not None:
            walls = walls._replace(normals=walls.normals[:, chosen])

        def attempt(state: tuple[Direction, Array, Array]) -> tuple[Direction, Array, Array]:
            _, exact, _ = state
            paired = (each.hessian(v, exact, chosen) for each in blocks if each.paired)
            hessian = jnp.asarray(sum(paired, fixed))
            step = _damped_step(x, gradient, hessian, damping, walls)
            again = exact & ~jnp.isfinite(step).all()
            return Direction(step, gradient, jnp.abs(diagonal(hessian))), jnp.array(False), again

        start = Direction(x, x, x), jnp.asarray(curved), jnp.array(True)
        return lax.while_loop(lambda state: state[2], attempt, start)[0]


class _Round(NamedTuple):
    step: Array
    held: Array
    """The unknowns that the step puts on their bound."""
    met: Array
    """The walls that it takes into account."""
    number: Array
    going: Array


def _damped_step(
    x: Array, gradient: Array, hessian: Array, damping: Array, walls: Walls | None
) -> Array:
    """Minimise the damped model, and again with the bounds and walls that spoil the step, if any.

    A search could not do that: beside a steep wall only a sliver of the step descends.
    """
    eps, curvature = epsilon(x.dtype), jnp.abs(diagonal(hessian))
    idle = (curvature == 0) | ((x == 0) & (gradient == 0))

    def solve(last: _Round) -> _Round:
        system, slope = hessian + diagonal_matrix(damping * curvature), gradient
        if walls is not None:
            springs = jnp.where(last.met, walls.stiffness, 0)[:, None] * walls.normals
            system += matmul(springs.T, walls.normals)
            slope -= matvec(walls.distance, springs)
        landing, still = jnp.where(last.held, -x, 0), last.held | idle
        scale = jnp.where(still, 0, lax.rsqrt(jnp.abs(diagonal(system))))
        right = scale * (slope + matvec(system, landing))
        system = scale[:, None] * system * scale[None, :]
        system += diagonal_matrix(jnp.where(still, 1, jnp.full_like(x, 10 * eps)))
        factor = lax.linalg.cholesky(system, symmetrize_input=False)
        step = landing - scale * cho_solve((factor, True), right)
        inside, met = jnp.maximum(step, -x), last.met
        change = (inside * (gradient + matvec(hessian, inside) / 2)).sum()
        if walls is not None:
            met |= (matvec(walls.normals, step) > walls.distance) & (walls.stiffness > 0)
            depth = jnp.maximum(matvec(walls.normals, inside) - walls.distance, 0)
            change += (walls.stiffness * depth * depth).sum() / 2
        # Walls come first, since a bound may have been crossed only for want of them.
        held = last.held | ((x + step <= 0) & ~idle & (met == last.met).all())
        promise = -(gradient * step).sum()
        descends, is_spoilt = promise > 0, change > -promise / 4
        going = descends & is_spoilt & ((held != last.held).any() | (met != last.met).any())
        step = jnp.where(descends | (last.number == 0), step, last.step)
        return _Round(step, held, met, last.number + 1, going & (last.number < _ROUNDS))

    held, _ = step_to_bounds(x, gradient, curvature, 0, jnp.inf)
    met = jnp.zeros(0 if walls is None else len(walls.distance), bool)
    first = _Round(x, held, met, jnp.int32(0), jnp.array(True))
    step = lax.while_loop(lambda last: last.going, solve, first).step
    # Damping alone would let an unknown approach its bound for ever.
    arrives = x + step <= jnp.minimum(2 * damping + eps**0.5, 0.01) * x
    return jnp.where(arrives, jnp.minimum(step, -x), step)
