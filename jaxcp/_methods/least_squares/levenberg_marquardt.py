"""Levenberg-Marquardt methods that seek a zero of the Fischer-Burmeister residual."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.noise import noise
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._forms.pairs import Pairs
from jaxcp._linalg.least_squares import norm
from jaxcp._methods.base import Attempt, Limits, halt_if
from jaxcp._methods.least_squares.descent import Descent, LeastSquaresSolver
from jaxcp._methods.least_squares.merits.base import Merit
from jaxcp._methods.least_squares.merits.box import BoxMerit
from jaxcp._methods.least_squares.merits.pairs import PairsMerit, SmoothedMerit
from jaxcp._methods.settings import require_between, require_count
from jaxcp._xla.program import Snapshot

_ROUND = 100  # steps allowed for each start
_PATIENCE = 8


class _ZeroSeeker(LeastSquaresSolver):
    """Leaves a local minimum that is no solution by starting again elsewhere."""

    restarts: int
    _resumes = True

    def _step_cap(self, form: Any) -> int:
        return _ROUND * (self.restarts + 2)

    def _patience(self) -> int:
        return _PATIENCE

    def _review(self, merit: Merit, before: Descent, after: Descent) -> Descent:
        progress = after.progress.update(after.value, 0.9)
        stuck = ~after.moved | (progress.idle >= self._patience())
        after = after._replace(progress=progress, halt=halt_if(stuck))
        if self.restarts == 0:
            return after

        def restart() -> Descent:
            count, ones = after.restarts + 1, jnp.ones_like(after.v)
            draws = noise(len(ones) + 1, count, ones.dtype)
            scattered = (2 * draws[:-1] - 1) * 10 ** (2 * draws[-1] - 0.5)
            # Odd restarts keep what the last descent got right.
            point = merit.point(merit.project(scattered + jnp.where(count % 2 == 1, after.v, 0)))
            return self._init(merit, point)._replace(restarts=count)

        return lax.cond(stuck & (after.restarts < self.restarts), restart, lambda: after)


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt(_ZeroSeeker):
    """Damped least squares on the Fischer-Burmeister residual r, which need not be square.

    Each step solves `(J'J + mu I) d = -J'r` in balanced units. It is taken whole if it cuts `|r|`
    by the factor `gamma`, and otherwise shortened by Armijo's rule. With `mu` of the order of
    `|r|^2`, convergence is quadratic wherever `|r|` bounds the distance to the solutions, even if J
    is singular and they are not isolated (Yamashita and Fukushima).

    Attributes:
        damping: A function from `|r|` to `mu`, such as the classical `jnp.square`. None takes
            `0.01 min(1, |r|^2)`, times a factor that adapts to how well the steps do.
        gamma: In (0, 1).
        restarts: How many pseudo-random starts to try if the descent from `z0` ends unsolved.
    """

    damping: Callable[[Array], Any] | None = None
    gamma: float = 0.9
    restarts: int = 16

    _accepts = (Pairs, AffineBox, NonlinearBox)

    def __post_init__(self) -> None:
        if self.damping is not None and not callable(self.damping):
            raise TypeError(f"damping must be None or a function of |r|, but got {self.damping!r}")
        require_between(self, "gamma", 0, 1)
        require_count(self, "restarts")

    def _freeze_callables(self, form: Any) -> "LevenbergMarquardt":
        if self.damping is None:
            return self
        size = jnp.zeros((), form.starting_point(None).dtype)
        return dataclasses.replace(self, damping=Snapshot(self.damping, size))

    def _setup(self, form: Any, start: Array) -> Merit:
        return PairsMerit(form) if isinstance(form, Pairs) else BoxMerit(form, start)

    def _patience(self) -> int:
        # A fixed rule may damp too much for many steps, and still converge.
        return _PATIENCE if self.damping is None else 10 * _ROUND

    def _damping(self, state: Descent) -> Array:
        if self.damping is None:
            return 0.01 * state.factor * jnp.minimum(1, 2 * state.value)
        return jnp.asarray(self.damping(jnp.sqrt(2 * state.value)), state.value.dtype)


@dataclasses.dataclass(frozen=True)
class SmoothingLevenbergMarquardt(_ZeroSeeker):
    """Damped least squares on the smoothed Fischer-Burmeister residual R, with t as an unknown.

    The pairs' rows are `sqrt(a^2 + b^2 + 2t^2) - a - b`, and t is a row of its own. Each step
    minimises `|R + Jd|^2 + mu |d|^2` subject to `|dt| <= t / (1 + mu)`, which keeps t positive and
    so R smooth. It converges quadratically near a solution, degenerate or not. A line search, a
    cap on `mu` and restarts bring it there from far away.

    Attributes:
        sigma: `mu` is `sigma min(1, |R|^2)`, times a factor that adapts to how well the steps do.
        radius: The iterates stay within this Euclidean distance of the origin.
        gamma: A step that cuts `|R|` by this factor, in (0, 1), is taken whole.
        restarts: How many pseudo-random starts to try if the descent from `z0` ends unsolved.
    """

    sigma: float = 0.01
    radius: float = math.inf
    gamma: float = 0.9
    restarts: int = 16

    _accepts = (Pairs,)

    def __post_init__(self) -> None:
        require_between(self, "sigma", 0)
        require_between(self, "gamma", 0, 1)
        require_count(self, "restarts")
        if self.radius != math.inf:
            require_between(self, "radius", 0)

    def _run(self, form: Pairs, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        inside = start * jnp.minimum(1, self.radius / norm(start))
        return super()._run(form, inside, limits, before)

    def _setup(self, form: Pairs, start: Array) -> Merit:
        return SmoothedMerit(form, self.radius)

    def _damping(self, state: Descent) -> Array:
        return self.sigma * state.factor * jnp.minimum(1, 2 * state.value)
