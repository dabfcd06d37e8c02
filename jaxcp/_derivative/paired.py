"""The derivative of a form that is made of complementary pairs."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import select
from jaxcp._derivative.degenerate import pinned_members
from jaxcp._derivative.rule import Change, Rule
from jaxcp._forms.base import largest
from jaxcp._forms.paired import Conditions, Paired

_NEWTON_STEPS = 60
_NEAR = 0.03  # a Newton step of this relative size is well inside the region of fast convergence


class Pins(NamedTuple):
    """The linearised pairs: the held member's change, plus `give` times its partner's, is known."""

    first: Array
    """Where the first member is the one that is held."""
    give: Array | None = None
    """None for zeros, as at a solution."""

    def weights(self, dtype: Any) -> tuple[Array, Array]:
        """The factors of the first and of the second member in that sum."""
        one = jnp.ones(self.first.shape, dtype)
        give = 0 * one if self.give is None else self.give
        return select(self.first, (one, give), (give, one))


class PairedRule(Rule):
    form: Paired

    @abc.abstractmethod
    def zero_members(self, point: Array) -> tuple[Array, Array]:
        """The first and the second members that may be zero at this solution."""

    @abc.abstractmethod
    def solve_pinned(self, pins: Pins, pairs: Array, equations: Array, exists: Array) -> Array:
        """The step that changes the linearised pairs and the equations by the given amounts.

        It is differentiable, and zero unless the solution `exists`.
        """

    def pinned(self, point: Array, exists: Array) -> Array:
        """For each pair, whether a derivative at this solution keeps its first member at zero."""
        return pinned_members(self, point, exists)

    def shift(self, point: Array, change: Change, exists: Array) -> Conditions:
        """What a change in the data does to the rows, if the point stays."""
        return change.of(lambda form: self.freeze(form, exists).conditions(point))

    def tangent(self, point: Array, change: Change, exists: Array) -> Array:
        return self.motion(Pins(self.pinned(point, exists)), point, change, exists)

    def smoothed_tangent(
        self, point: Array, change: Change, exists: Array, smoothing: Array
    ) -> tuple[Array, Array]:
        pinned = self.pinned(point, exists)
        centre = _find_centre(self, lax.stop_gradient(point), pinned, smoothing, exists)
        return centre.point, self.motion(centre.pins(pinned), centre.point, change, exists)

    def motion(self, pins: Pins, point: Array, change: Change, exists: Array) -> Array:
        shift = self.shift(point, change, exists)
        held, partner = shift.members(pins.first)
        pairs = held if pins.give is None else held + pins.give * partner
        return self.solve_pinned(pins, -pairs, -shift.equations, exists)


class _Centre(NamedTuple):
    """A point of the central path. The members are kept apart from it for precision."""

    point: Array
    held: Array
    partner: Array

    def pins(self, pinned: Array) -> Pins:
        return Pins(pinned, self.held / self.partner)


@jax.custom_jvp
def _find_centre(
    rule: PairedRule, solution: Array, pinned: Array, smoothing: Array, exists: Array
) -> _Centre:
    """The point beside `solution` where each product is `smoothing`, by primal-dual Newton steps.

    Some problems have no such point. They get the estimate that the steps started from.
    """
    form = rule.form
    _, partner = form.conditions(solution).members(pinned)
    is_soft = jnp.isfinite(partner) & (smoothing > 0)
    partner = jnp.where(is_soft, (partner + jnp.hypot(partner, 2 * jnp.sqrt(smoothing))) / 2, 1)
    estimate = _Centre(solution, jnp.where(is_soft, smoothing / partner, 0), partner)

    def step(state: tuple[_Centre, Array, Array]) -> tuple[_Centre, Array, Array]:
        centre, sizes, steps = state
        point, held, partner = centre
        pins, wanted = centre.pins(pinned), jnp.where(is_soft, smoothing / partner, 0)
        rows = form.conditions(point)
        own, other = rows.members(pinned)
        pairs = jnp.where(is_soft, wanted + held - held * (other / partner), 0) - own
        move = rule.solve_pinned(pins, pairs, -rows.equations, exists)
        growth = form.conditions(point + move).members(pinned)[1] / partner - 1
        relative = jnp.where(is_soft[None], jnp.stack([wanted / held - 1 - growth, growth]), 0)
        length = 1 / jnp.maximum(-relative.min(initial=0) / 0.9, 1)
        factors = 1 + length * relative
        centre = _Centre(point + length * move, held * factors[0], partner * factors[1])
        return centre, jnp.stack([largest(relative), sizes[0]]), steps + 1

    def is_running(state: tuple[_Centre, Array, Array]) -> Array:
        _, (size, before), steps = state
        settled = (size < epsilon(size.dtype) ** 0.5) | ((size < _NEAR) & (size > before / 2))
        return is_soft.any() & ~settled & jnp.isfinite(size) & (steps < _NEWTON_STEPS)

    start = estimate, jnp.ones(2, solution.dtype), jnp.int32(0)
    found, sizes, _ = lax.while_loop(is_running, step, start)
    return select(sizes[0] < _NEAR, found, estimate)


def _find_centre_jvp(
    primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[_Centre, _Centre]:
    rule, _, pinned, _, exists = primals
    centre, change = _find_centre(*primals), Change.from_tangent(rule.form, tangents[0].form)
    moved = rule.motion(centre.pins(pinned), centre.point, change, exists)
    rows = change.of(
        lambda form, point: rule.freeze(form, exists).conditions(point), (centre.point, moved)
    )
    partner = jnp.where(centre.held > 0, rows.members(pinned)[1], 0)
    return centre, _Centre(moved, -centre.held / centre.partner * partner, partner)


_find_centre.defjvp(_find_centre_jvp, symbolic_zeros=True)
