"""The Levenberg-Marquardt iteration that all the least-squares methods share."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import finite_or_zero
from jaxcp._methods.base import IterativeSolver, halt_if
from jaxcp._methods.least_squares.merits.base import Direction, Merit
from jaxcp._methods.progress import Progress
from jaxcp._verdict.check import Check, quick_check

_TRIALS = 12  # along the step, and as many again along the gradient


class Descent(NamedTuple):
    v: Array
    value: Array
    factor: Array
    """Scales the damping: it falls after a whole step and rises after a short one."""
    decrement: Array
    """The fall in the merit that the last step's slope predicted."""
    moved: Array
    """Whether the last line search accepted a point."""
    progress: Progress
    restarts: Array
    halt: Array


class LeastSquaresSolver(IterativeSolver):
    """A damped step, a projected search along it, and a gradient step if that fails.

    A subclass chooses the merit (`_setup`), the damping, and what to do when progress ends.
    """

    gamma: float
    _fair_trials: ClassVar[int] = 2
    """A search that takes more trials than this raises the damping."""

    @abc.abstractmethod
    def _setup(self, form: Any, start: Array) -> Merit: ...

    @abc.abstractmethod
    def _damping(self, state: Descent) -> Array: ...

    @abc.abstractmethod
    def _review(self, merit: Any, before: Descent, after: Descent) -> Descent:
        """The state after a step, with its progress and its halt brought up to date."""

    def _direction(self, merit: Any, state: Descent, damping: Array) -> Direction:
        return merit.direction(state.v, damping)

    def _init(self, merit: Merit, start: Array) -> Descent:
        v = merit.enter(start)
        value, one = merit.value(v), jnp.ones((), v.dtype)
        moved, progress = jnp.array(True), Progress.start(value)
        return Descent(v, value, one, jnp.inf * one, moved, progress, jnp.int32(0), halt_if(False))

    def _observe(
        self, form: Any, merit: Merit, state: Descent, tol: Array | None
    ) -> tuple[Array, Check]:
        point = merit.candidate(state.v)
        return point, quick_check(form, point, tol)

    def _step(self, merit: Merit, state: Descent) -> Descent:
        eps = epsilon(state.v.dtype)
        # With less damping, rounding would send the step far along a null space.
        direction = self._direction(merit, state, jnp.maximum(self._damping(state), eps**1.5))
        decrement = -(direction.gradient * direction.step).sum()
        v, value, trials, moved = _search(merit, state, direction, decrement, self.gamma)
        fair = jnp.where(trials <= self._fair_trials, 0.5, jnp.full_like(value, 10))
        growth = jnp.where(trials == 1, 0.1, fair)
        after = state._replace(
            v=jnp.where(moved, v, state.v),
            value=jnp.where(moved, value, state.value),
            factor=jnp.clip(growth * state.factor, eps, 1e6),
            decrement=decrement,
            moved=moved,
        )
        return self._review(merit, state, after)


def merit_rounding(value: Array, v: Array, curvature: Array, error: float) -> Array:
    """The merit's own rounding error, and what a relative `error` in each unknown does to it.

    A step with a smaller decrement cannot be judged by the merit, but its gradient is accurate.
    """
    own = 0.1 * epsilon(v.dtype) ** 0.5 * value
    return own + error * jnp.sqrt(2 * value * (curvature * v * v).sum())


def _search(
    merit: Merit, state: Descent, direction: Direction, decrement: Array, gamma: float
) -> tuple[Array, ...]:
    """The last point tried, its merit, the number of trials, and whether it was accepted."""
    v, value, (step, gradient, curvature) = state.v, state.value, direction
    steepest = finite_or_zero(-gradient / curvature)
    noise = merit_rounding(value, v, curvature, epsilon(v.dtype))
    margin = jnp.where(jnp.abs(decrement) <= noise, noise, 0)

    def attempt(search: tuple[Array, ...]) -> tuple[Array, ...]:
        _, _, trials, _, length = search
        length = jnp.where(trials == _TRIALS, 1, length)
        trial = merit.project(v + length * jnp.where(trials < _TRIALS, step, steepest))
        reached = merit.value(trial)
        armijo = value + 1e-4 * jnp.minimum((gradient * (trial - v)).sum(), 0)
        whole = (trials == 0) & (reached <= jnp.maximum(gamma**2 * value, armijo + margin))
        accepted = (whole | (reached < armijo)) & (trial != v).any()
        shorter = jnp.where(trials % _TRIALS < 4, length / 2, length / 4)
        return trial, reached, trials + 1, accepted, shorter

    def is_open(search: tuple[Array, ...]) -> Array:
        return ~search[3] & (search[2] < jnp.where(margin > 0, 2, 2 * _TRIALS))

    first = jnp.where(jnp.isfinite(step).all(), 0, jnp.int32(_TRIALS))
    start: tuple[Array, ...] = v, value, first, jnp.array(False), jnp.ones_like(value)
    return lax.while_loop(is_open, attempt, start)[:4]
