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

_ROUNDS, _STEPS = 30, 200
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


def descend(
    optimality: Optimality, box: Box, point: Array, direction: Array
) -> tuple[Array, Array]:
    """A point downhill by the method of multipliers, and whether the descent stayed bounded.

    The players that `direction` moves take a short step along it and go on, each on its own
    augmented Lagrangian. If it is zero, all do. Other unknowns stay as they are.
    """
    moves, is_multiplier = jnp.zeros(len(point), bool), ~optimality.is_primal(point)
    for players in optimality.groups(point):
        goes = (direction[players.unknowns] != 0).any(axis=1, keepdims=True) | (
            direction == 0
        ).all()
        moves = moves.at[players.unknowns].set(goes)
    size = jnp.maximum(largest(jnp.where(moves, point, 0)), 1)
    start = box.project(point + epsilon(point.dtype) ** (1 / 3) * size * direction)

    def advance(state: _Round) -> _Round:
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

        step = 0.1 / (state.strength * curvature)
        end = with_multipliers(_gradient_steps(box, gradient, state.point, step, _FAR * size))
        violation = largest(jnp.where(is_multiplier, (end - state.point) / penalties, 0))
        # A penalty that is too weak lets the point escape.
        escaped = ~(largest(jnp.where(moves, end, 0)) < _FAR * size) | ~all_finite(end)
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

    one, zero = jnp.ones((), point.dtype), jnp.int32(0)
    first = _Round(zero, start, 4 * one, jnp.inf * one, zero, jnp.array(False))
    last = lax.while_loop(is_running, advance, first)
    return last.point, last.escapes < _MOST_ESCAPES


class _Step(NamedTuple):
    number: Array
    x: Array
    gradient: Array
    length: Array
    steepest: Array
    is_running: Array


def _gradient_steps(
    box: Box, gradient: Callable[[Array], Array], first: Array, length: Array, far: Array
) -> Array:
    """Projected gradient steps whose length follows the gradient's change, as in the adaptive
    method of Malitsky and Mishchenko. They need no values of the objective."""

    def advance(state: _Step) -> _Step:
        x = box.project(state.x - state.length * state.gradient)
        slope = gradient(x)
        moved, turned = jnp.linalg.norm(x - state.x), jnp.linalg.norm(slope - state.gradient)
        length = jnp.minimum(
            1.5 * state.length, jnp.where(turned > 0, 0.7 * moved / turned, jnp.inf)
        )
        steepness = largest(box.violation(x, slope))
        steepest = jnp.maximum(state.steepest, steepness)
        is_running = (steepness > 1e-4 * steepest) & (largest(x - first) < 2 * far)
        taken = _Step(state.number + 1, x, slope, length, steepest, is_running)
        shortened = state._replace(number=state.number + 1, length=state.length / 4)
        return select(all_finite(slope), taken, shortened)

    slope = finite_or_zero(gradient(first))
    start = _Step(jnp.int32(0), first, slope, length, jnp.zeros_like(length), jnp.array(True))
    return lax.while_loop(
        lambda state: state.is_running & (state.number < _STEPS), advance, start
    ).x
