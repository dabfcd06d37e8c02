"""A box problem's central path. Each finite bound pairs its distance with a multiplier, and f is
the multiplier of the lower bound less that of the upper."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._derivative.central import NEAR, ActiveSet, Centre, follow_path
from jaxcp._derivative.paired import PairedRule
from jaxcp._derivative.rule import Change
from jaxcp._forms.base import largest
from jaxcp._forms.paired import Conditions

_HALVINGS = 20


def smoothed_tangent(
    rule: Any, point: Array, change: Change, exists: Array, smoothing: Array
) -> tuple[Array, Array]:
    """That of a `BoxRule`."""
    solution, slopes = lax.stop_gradient((point, rule.typical_slopes(point)))
    form = _WithMultipliers(rule, rule.is_at_upper(point), slopes, smoothing)
    change = Change(form, [*change.leaves, None, None, None])
    start = jnp.pad(solution, (0, 2 * len(point)))
    centre, moved = _BarrierRule(form).smoothed_tangent(start, change, exists, smoothing)
    return form.z(centre), jnp.where(exists, change.of(_WithMultipliers.z, (centre, moved)), 0)


class _WithMultipliers(NamedTuple):
    """A point is z, and then the multipliers of the lower and of the upper bounds."""

    rule: Any
    at_upper: Array
    slopes: Array
    smoothing: Array

    @property
    def can_move(self) -> Array:
        lower, upper = self.rule.form.bounds
        return lower < upper

    def z(self, point: Array) -> Array:
        lower, upper = self.rule.form.bounds
        return jnp.where(self.can_move, point[: len(lower)], jnp.where(self.at_upper, upper, lower))

    def conditions(self, point: Array) -> Conditions:
        z, (lower, upper) = self.z(point), self.rule.form.bounds
        gaps = jnp.where(self.can_move[None], jnp.stack([z - lower, upper - z]), jnp.inf)
        multipliers = point[len(z) :].reshape(2, len(z))
        balance = self.rule.form.smooth_evaluate(z) - multipliers[0] + multipliers[1]
        equations = jnp.where(self.can_move, balance, 0)
        return Conditions(gaps.ravel(), multipliers.ravel(), z[:0], equations)


class _BarrierRule(PairedRule):
    """The multipliers count as the active members, and are eliminated from each linear system."""

    form: _WithMultipliers

    @staticmethod
    def freeze(form: _WithMultipliers, exists: Array) -> _WithMultipliers:
        rule = form.rule
        return form._replace(rule=rule._replace(form=rule.freeze(rule.form, exists)))

    def likely_active(self, point: Array) -> Array:
        return jnp.zeros(2 * len(self.form.slopes), bool)

    def solve_linearised(
        self, point: Array, active: ActiveSet, pairs: Array, equations: Array, exists: Array
    ) -> Array:
        form, shape = self.freeze(self.form, exists), (2, len(equations))
        assert active.ratio is not None
        free = form.can_move & exists
        ratios, pairs = active.ratio.reshape(shape), pairs.reshape(shape)
        right = jnp.where(free, equations + pairs[0] - pairs[1], 0)
        dz = jnp.where(
            free, form.rule.solve_free(form.z(point), free, right, ratios.sum(axis=0)), 0
        )
        multipliers = jnp.where(free[None], pairs - ratios * jnp.stack([dz, -dz]), 0)
        return jnp.concatenate([dz, multipliers.ravel()])

    def find_centre(self, solution: Array, first: Array, smoothing: Array) -> Centre:
        """Start by moving each unknown off its nearer bound as if the others stood still."""
        form, z, slopes = self.form, self.form.z(solution), self.form.slopes
        gaps = form.conditions(solution).first.reshape(2, len(z))
        is_smoothed = jnp.isfinite(gaps) & (smoothing > 0)
        gap, inward = gaps.min(axis=0), jnp.where(form.at_upper, -1, jnp.ones_like(z))
        # The root of (gap + distance) * (|f| + slope * distance) = smoothing, as gap * f = 0.
        linear = slopes * gap + jnp.maximum(inward * form.rule.form.evaluate(z), 0)
        distance = 2 * smoothing / (linear + jnp.hypot(linear, 2 * jnp.sqrt(slopes * smoothing)))
        distance = jnp.minimum(distance, (gaps.max(axis=0) - gap) / 2)
        move = jnp.where(is_smoothed.any(axis=0), inward * distance, 0)
        gaps = jnp.maximum(gaps + jnp.stack([move, -move]), float(jnp.finfo(z.dtype).tiny))
        gaps = jnp.where(is_smoothed, gaps, 1).ravel()
        multipliers = jnp.where(is_smoothed.ravel(), smoothing / gaps, 0)
        start = Centre(jnp.concatenate([z + move, multipliers]), multipliers, gaps)
        return follow_path(self, start, first, smoothing, jnp.zeros((2, len(gaps)), z.dtype))

    def take_step(
        self, point: Array, step: Array, length: Array, size: Array
    ) -> tuple[Array, Array, Array]:
        """Halve the step while the curvature of f, or a NaN, spoils the residual."""
        form, n = self.form, len(self.form.slopes)
        reach = largest(point[:n]) + jnp.sqrt(form.smoothing / form.slopes)
        size = jnp.maximum(size, largest(step[:n] / reach))

        def moved(length: Array) -> Array:
            z, multipliers = jnp.split(point + length * step, [n])
            return jnp.concatenate([form.rule.form.project(z), multipliers])

        def norm(rows: Array) -> Array:
            return largest(rows / jnp.sqrt(form.slopes))

        residual = norm(form.conditions(point).equations)
        shift = norm(jnp.abs(step[n:]).reshape(2, n).sum(axis=0))

        def fails(search: tuple[Array, Array]) -> Array:
            length, halvings = search
            allowed = residual + length / 2 * (shift - residual)
            passes = norm(form.conditions(moved(length)).equations) <= allowed
            return ~passes & (size >= NEAR) & (halvings < _HALVINGS)

        length, _ = lax.while_loop(fails, lambda s: (s[0] / 2, s[1] + 1), (length, jnp.int32(0)))
        return moved(length), length, size
