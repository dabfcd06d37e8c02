"""The point of the central path at which `grad_smoothing` takes derivatives.

There the two members of each complementary pair are positive, and their product is the smoothing.
"""

import abc
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import Node, select
from jaxcp._forms.base import largest
from jaxcp._forms.paired import Conditions

_STEPS = 60
NEAR = 0.03
"""A Newton step of this relative size is well inside the region of fast convergence."""


class ActiveSet(NamedTuple):
    """Linearised complementarity. In each pair, the change in the active member, plus `ratio` times
    the change in the other, is known."""

    first: Array
    """Where the first member is the active one."""
    ratio: Array | None = None
    """The active member over the other. None stands for zeros, as at a solution."""

    def weights(self, dtype: Any) -> tuple[Array, Array]:
        """The factors of the first and of the second member in that sum."""
        one = jnp.ones(self.first.shape, dtype)
        ratio = 0 * one if self.ratio is None else self.ratio
        return select(self.first, (one, ratio), (ratio, one))

    def combine(self, changes: Conditions) -> Array:
        active, other = changes.members(self.first)
        return active if self.ratio is None else active + self.ratio * other


class Centre(NamedTuple):
    """The members are carried apart from the point, whose rounding may exceed the smaller one.

    A pair that is not smoothed, such as one with an infinite bound, has zero and one.
    """

    point: Array
    active: Array
    other: Array

    @classmethod
    def near(cls, point: Array, rows: Conditions, first: Array, smoothing: Array) -> Self:
        """Members with the right product, and about the difference that they have in `rows`."""
        other = rows.members(first)[1]
        is_smoothed = jnp.isfinite(other) & (smoothing > 0)
        other = jnp.where(is_smoothed, (other + jnp.hypot(other, 2 * jnp.sqrt(smoothing))) / 2, 1)
        return cls(point, jnp.where(is_smoothed, smoothing / other, 0), other)

    @property
    def ratio(self) -> Array:
        return jnp.minimum(self.active / self.other, float(jnp.finfo(self.other.dtype).max) / 8)


class PathEquations(Node, abc.ABC):
    """What Newton's method needs of a problem. The members of its pairs are affine in the point."""

    @abc.abstractmethod
    def conditions(self, point: Array) -> Conditions: ...

    @abc.abstractmethod
    def solve_linearised(
        self, point: Array, active: ActiveSet, pairs: Array, equations: Array, exists: Array
    ) -> Array:
        """The step from `point` that changes the linearised pairs and equations by these amounts.

        It is zero unless the solution `exists`.
        """

    def take_step(
        self, point: Array, step: Array, length: Array, size: Array
    ) -> tuple[Array, Array, Array]:
        """The new point, and the step's length and relative size, which curvature may change."""
        return point + length * step, length, size


class _State(NamedTuple):
    centre: Centre
    misfit: Array
    """The members that the point gives, less those that are carried."""
    sizes: Array
    """The relative sizes of the last two steps, the latest first."""
    steps: Array


def follow_path(
    system: PathEquations,
    start: Centre,
    first: Array,
    smoothing: Array,
    misfit: Array | None = None,
) -> Centre:
    """The primal-dual Newton iteration, with the target of each product held at `smoothing`.

    Some problems have no central path. They get `start` back.
    """
    is_smoothed = start.active > 0

    def members(point: Array) -> Array:
        return jnp.stack(system.conditions(point).members(first))

    def newton_step(state: _State) -> _State:
        (point, active, other), misfit = state[:2]
        ratio, wanted = state.centre.ratio, jnp.where(is_smoothed, smoothing / other, 0)
        pairs = wanted - active - misfit[0] - ratio * misfit[1]
        equations = -system.conditions(point).equations
        step = system.solve_linearised(
            point, ActiveSet(first, ratio), pairs, equations, smoothing > 0
        )
        growth = (jax.jvp(members, (point,), (step,))[1][1] + misfit[1]) / other
        relative = jnp.where(
            is_smoothed[None], jnp.stack([wanted / active - 1 - growth, growth]), 0
        )
        longest = 1 / jnp.maximum(-relative.min(initial=0) / 0.9, 1)
        point, length, size = system.take_step(point, step, longest, largest(relative))
        factors = 1 + length * relative
        centre = Centre(point, active * factors[0], other * factors[1])
        sizes = jnp.stack([size, state.sizes[0]])
        return _State(centre, (1 - length) * misfit, sizes, state.steps + 1)

    def is_running(state: _State) -> Array:
        size, before = state.sizes
        converged = (size < epsilon(size.dtype) ** 0.5) | ((size < NEAR) & (size > before / 2))
        return is_smoothed.any() & ~converged & jnp.isfinite(size) & (state.steps < _STEPS)

    if misfit is None:
        misfit = jnp.where(is_smoothed[None], members(start.point) - jnp.stack(start[1:]), 0)
    state = _State(start, misfit, jnp.ones(2, misfit.dtype), jnp.int32(0))
    state = lax.while_loop(is_running, newton_step, state)
    return select(state.sizes[0] < NEAR, state.centre, start)
