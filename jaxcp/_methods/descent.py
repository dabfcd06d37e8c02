"""A better start for the conditions of an optimum: one that lies downhill.

Newton's method is drawn to a maximum or a saddle as much as to a minimum. Gradient steps are not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import all_finite, finite_or_zero, select
from jaxcp._forms.base import largest
from jaxcp._forms.box import Box
from jaxcp._forms.optimality import Optimality, jacobian_at
from jaxcp._linalg.operators import probe

_ROUNDS, _STEPS = 24, 500
_FAR = 1e10  # times the size of the start: the objective seems to be unbounded
_MOST_ESCAPES = 3


class _Round(NamedTuple):
    number: Array
    point: Array
    strength: Array
    """The curvature of the penalty, as a multiple of the Lagrangian's."""
    violation: Array
    escapes: Array
    is_settled: Array


def descend(optimality: Optimality, box: Box, start: Array, moves: Array) -> tuple[Array, Array]:
    """A point downhill by the method of multipliers, and whether the descent stayed bounded.

    The unknowns that `moves` marks go down their owner's augmented Lagrangian.
    """
    is_multiplier = ~optimality.is_primal(start)
    far = _FAR * jnp.maximum(largest(jnp.where(moves, start, 0)), 1)

    def advance(state: _Round) -> _Round:
        size = jnp.maximum(largest(jnp.where(moves, state.point, 0)), 1)
        jacobian, f = jacobian_at(box, state.point), box.evaluate(state.point)
        images = jax.vmap(lambda k: jacobian @ jnp.where(moves, probe(jacobian, k), 0))(
            jnp.arange(8)
        )
        squares = finite_or_zero(3 * (images * images).mean(axis=0))  # of the rows' lengths
        slopes = jnp.abs(f) + jacobian.magnitude(jnp.where(is_multiplier, jnp.abs(state.point), 0))
        curvature = largest(jnp.where(moves, jnp.sqrt(squares) + finite_or_zero(slopes) / size, 0))
        curvature = jnp.where(curvature > 0, curvature, 1)
        penalties = state.strength * curvature / jnp.where(squares > 0, squares, 1)

        def with_multipliers(x: Array) -> Array:
            return box.project(jnp.where(is_multiplier, x - penalties * box.evaluate(x), x))

        def gradient(x: Array) -> Array:
            return jnp.where(moves, box.evaluate(with_multipliers(x)), 0)

        step = 1 / ((1 + state.strength) * curvature)
        end = with_multipliers(_gradient_steps(box, gradient, state.point, step, far))
        violation = largest(jnp.where(is_multiplier, (end - state.point) / penalties, 0))
        # A penalty that is too weak lets the point escape.
        escaped = ~(largest(jnp.where(moves, end, 0)) < far) | ~all_finite(end)
        change, way = (largest(jnp.where(moves, end - x, 0)) for x in (state.point, start))
        grows = (violation > state.violation / 2) & (state.strength < 1e3)
        return _Round(
            state.number + 1,
            jnp.where(escaped, state.point, end),
            jnp.where(escaped, 30 * state.strength, jnp.where(grows, 2, 1) * state.strength),
            jnp.where(escaped, state.violation, violation),
            state.escapes + escaped.astype(jnp.int32),
            ~escaped & (change <= 1e-5 * way),
        )

    def is_running(state: _Round) -> Array:
        return (state.number < _ROUNDS) & (state.escapes < _MOST_ESCAPES) & ~state.is_settled

    one, zero = jnp.ones((), start.dtype), jnp.int32(0)
    first = _Round(zero, start, 4 * one, jnp.inf * one, zero, jnp.array(False))
    last = lax.while_loop(is_running, advance, first)
    return last.point, last.escapes < _MOST_ESCAPES


class _Step(NamedTuple):
    number: Array
    x: Array
    ahead: Array
    """x plus the momentum."""
    gradient: Array
    length: Array
    streak: Array
    """The steps since the momentum was last dropped."""
    is_running: Array


def _gradient_steps(
    box: Box, gradient: Callable[[Array], Array], first: Array, length: Array, far: Array
) -> Array:
    """Nesterov's projected gradient steps. They need no values of the objective: the momentum is
    dropped when it points uphill, and the length is cut when the gradient changes too fast."""

    def advance(state: _Step) -> _Step:
        x = box.project(state.ahead - state.length * state.gradient)
        streak = jnp.where(((x - state.ahead) * (x - state.x)).sum() < 0, 0, state.streak + 1)
        ahead = box.project(x + streak / (streak + 3) * (x - state.x))
        slope = gradient(ahead)
        moved = jnp.linalg.norm(ahead - state.ahead)
        turned = jnp.linalg.norm(slope - state.gradient)
        is_moving = largest(x - state.x) > 4 * epsilon(x.dtype) * largest(
            jnp.where(x != first, x, 0)
        )
        is_running = is_moving & (largest(x - first) < 2 * far)
        taken = _Step(state.number + 1, x, ahead, slope, state.length, streak, is_running)
        shorter = state._replace(number=taken.number, length=state.length / 2, streak=0 * streak)
        is_stable = state.length * turned <= moved
        return select(is_stable, taken, shorter._replace(is_running=is_moving))

    slope, zero = finite_or_zero(gradient(first)), jnp.zeros_like(length)
    start = _Step(jnp.int32(0), first, first, slope, length, zero, jnp.array(True))
    return lax.while_loop(lambda x: x.is_running & (x.number < _STEPS), advance, start).x
