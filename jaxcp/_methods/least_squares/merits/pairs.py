"""The Fischer-Burmeister residual of complementary rows, plain or smoothed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.ncp import fischer_burmeister
from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import select
from jaxcp._forms.paired import Conditions
from jaxcp._forms.pairs import Pairs
from jaxcp._linalg.dense import matvec
from jaxcp._linalg.least_squares import back_substitute, damped_triangle, norm
from jaxcp._methods.least_squares.merits.base import Direction, Merit, gauss_newton, half_square

_BISECTIONS = 24


class PairsMerit(Merit):
    """`r = [phi(first, second); min(inequalities, 0); equations]`, in the form's balanced units."""

    form: Pairs
    K: Array

    def __init__(self, form: Pairs) -> None:
        self._assign(form=form, K=form.units.balance(form.K))

    def enter(self, point: Array) -> Array:
        return point / self.form.units.columns

    def point(self, v: Array) -> Array:
        return v * self.form.units.columns

    def candidate(self, v: Array) -> Array:
        return self.form.snap_to_zero(self.point(v))

    def value(self, v: Array) -> Array:
        return half_square(self._residual(self._rows(v), 0.0))

    def direction(self, v: Array, damping: Array) -> Direction:
        residual, jacobian, _ = self._linearise(v, jnp.zeros((), v.dtype))
        return gauss_newton(jacobian, residual, damping)

    def _rows(self, v: Array) -> Conditions:
        return self.form.split(matvec(self.K, v) + self.form.units.rows * self.form.c)

    def _residual(self, rows: Conditions, t: Array | float) -> Array:
        first, second, inequalities, equations = rows
        phi = fischer_burmeister(first, second, smoothing=t)
        return jnp.concatenate([phi, jnp.minimum(inequalities, 0), equations])

    def _linearise(self, v: Array, t: Array) -> tuple[Array, Array, Array]:
        """The residual, and its slopes in v and in the smoothing t."""
        rows, (A, B, C, E) = self._rows(v), self.form.split(self.K)
        by_first, by_second, by_t = jax.grad(
            lambda a, b, t: fischer_burmeister(a, b, smoothing=t).sum(), (0, 1, 2)
        )(rows[0], rows[1], jnp.full_like(rows[0], t))
        paired = by_first[:, None] * A + by_second[:, None] * B
        jacobian = jnp.concatenate([paired, jnp.where(rows[2][:, None] < 0, C, 0), E])
        return self._residual(rows, t), jacobian, jnp.pad(by_t, (0, len(C) + len(E)))


class SmoothedMerit(PairsMerit):
    """The same with the smoothed function. Its parameter t is the last unknown and the last row.

    `radius`, if finite, confines the form's point to a ball in the user's units.
    """

    _static = ("radius",)
    radius: float

    def __init__(self, form: Pairs, radius: float) -> None:
        super().__init__(form)
        self._assign(radius=radius)

    def enter(self, point: Array) -> Array:
        v = super().enter(point)
        t = 0.1 * jnp.sqrt(2 * super().value(v) / len(v)) + epsilon(v.dtype)
        return self.project(jnp.append(v, t))

    def point(self, v: Array) -> Array:
        return super().point(v[:-1])

    def project(self, v: Array) -> Array:
        shrink = 1 if self.radius == jnp.inf else jnp.minimum(1, self.radius / self._length(v))
        return jnp.append(shrink * v[:-1], jnp.abs(v[-1]))

    def value(self, v: Array) -> Array:
        return half_square(jnp.append(self._residual(self._rows(v[:-1]), v[-1]), v[-1]))

    def direction(self, v: Array, damping: Array) -> Direction:
        t = v[-1]
        residual, jacobian, by_t = self._linearise(v[:-1], t)
        last = jnp.zeros_like(v).at[-1].set(1)
        jacobian = jnp.concatenate([jnp.column_stack([jacobian, by_t]), last[None, :]])
        residual = jnp.append(residual, t)

        def step_for(jacobian: Array, residual: Array) -> Array:
            # With t last in a triangle, fixing its step leaves the others' equations in place.
            triangle, right = damped_triangle(jacobian, -residual, damping)
            limit = jnp.abs(triangle[-1, -1]) * t / (1 + damping)
            return back_substitute(triangle, right.at[-1].set(jnp.clip(right[-1], -limit, limit)))

        step = step_for(jacobian, residual)
        if self.radius < jnp.inf:
            sizes = jnp.append(self.form.units.columns, 0) / self.radius

            def pulled(weight: Array) -> Array:
                rows = jnp.concatenate([jacobian, jnp.diag(weight * sizes)])
                return step_for(rows, jnp.concatenate([residual, weight * sizes * v]))

            step = self._inside_ball(v, step, pulled, norm(residual))
        return Direction(step, matvec(jacobian.T, residual), (jacobian * jacobian).sum(axis=0))

    def _length(self, v: Array) -> Array:
        return norm(self.point(v))

    def _inside_ball(
        self, v: Array, free: Array, pulled: Callable[[Array], Array], size: Array
    ) -> Array:
        """Bisect for the weakest pull towards the origin that keeps the step inside the ball."""

        def bisect(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            step, low, high = state
            weight = jnp.sqrt(low) * jnp.sqrt(high)
            trial = pulled(weight)
            fits = self._length(v + trial) <= self.radius
            return select(fits, (trial, low, weight), (step, weight, high))

        rounds = jnp.where(self._length(v + free) <= self.radius, 0, _BISECTIONS)
        return lax.fori_loop(0, rounds, bisect, (free, 1e-6 * size, 1e3 * size))[0]
