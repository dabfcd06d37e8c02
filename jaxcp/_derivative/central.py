"""The point of a box problem's central path at which `grad_smoothing` takes derivatives.

There the distance to each bound times that bound's force equals the smoothing, and f is the force
of the lower bound less that of the upper. Each bound then acts as a spring and not as a wall.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import select
from jaxcp._derivative.rule import Change
from jaxcp._forms.base import largest
from jaxcp._forms.box import Box

BoxRule = Any  # its module builds on this one

_STEPS = 60
_HALVINGS = 20
_NEAR = 0.03  # a Newton step of this relative size is well inside the region of fast convergence


class Centre(NamedTuple):
    z: Array
    gaps: Array
    """Shape (2, n): the distances to the bounds, kept apart from z for precision; else one."""


@jax.custom_jvp
def find_centre(rule: BoxRule, solution: Array, smoothing: Array, exists: Array) -> Centre:
    """The central point beside `solution`, or `solution` itself where `smoothing` is zero.

    Some problems have no central path. They get the estimate that Newton's method started from.
    """
    form = rule.form
    springs = _springs(form, smoothing)
    slopes = rule.typical_slopes(solution)
    estimate = _estimate(form, solution, smoothing, springs, slopes)
    found, converged = _newton(rule, estimate, smoothing, springs, slopes)
    return select(converged, found, estimate)


def centre_tangent(
    rule: BoxRule, centre: Centre, smoothing: Array, change: Change, exists: Array
) -> Array:
    form = rule.form
    lower, upper = form.bounds
    free = jnp.where(smoothing > 0, lower < upper, form.is_free(centre.z)) & exists
    multipliers = jnp.where(_springs(form, smoothing), smoothing / centre.gaps, 0)
    return rule.motion(centre.z, change, exists, free, _stiffness(multipliers, centre.gaps))


def _find_centre_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Centre, Centre]:
    rule, _, smoothing, exists = primals
    form = rule.form
    centre, change = find_centre(*primals), Change.from_tangent(form, tangents[0].form)
    moved = centre_tangent(rule, centre, smoothing, change, exists)
    lower, upper = change.of(lambda form: form.bounds)
    gaps = jnp.where(_springs(form, smoothing), jnp.stack([moved - lower, upper - moved]), 0)
    return centre, Centre(moved, gaps)


find_centre.defjvp(_find_centre_jvp, symbolic_zeros=True)


def _springs(form: Box, smoothing: Array) -> Array:
    lower, upper = form.bounds
    return jnp.isfinite(jnp.stack([lower, upper])) & ((lower < upper) & (smoothing > 0))[None]


def _stiffness(multipliers: Array, gaps: Array) -> Array:
    return jnp.minimum(multipliers / gaps, float(jnp.finfo(gaps.dtype).max) / 8)


def _estimate(form: Box, z: Array, smoothing: Array, springs: Array, slopes: Array) -> Centre:
    """Move each unknown off its nearer bound as if the others stood still."""
    lower, upper = form.bounds
    gaps = jnp.stack([z - lower, upper - z])
    inward = jnp.where(gaps[0] <= gaps[1], 1, -jnp.ones_like(z))
    gap = gaps.min(axis=0)
    # The root of (gap + distance) * (force + slope * distance) = smoothing, as gap * force = 0.
    linear = slopes * gap + jnp.maximum(inward * form.evaluate(z), 0)
    distance = 2 * smoothing / (linear + jnp.hypot(linear, 2 * jnp.sqrt(slopes * smoothing)))
    distance = jnp.minimum(distance, (gaps.max(axis=0) - gap) / 2)
    move = jnp.where(springs.any(axis=0), inward * distance, 0)
    gaps = jnp.maximum(gaps + jnp.stack([move, -move]), float(jnp.finfo(z.dtype).tiny))
    return Centre(z + move, jnp.where(springs, gaps, 1))


class _State(NamedTuple):
    centre: Centre
    multipliers: Array
    f: Array
    sizes: Array
    """The relative sizes of the last two Newton steps, the latest first."""
    steps: Array


def _newton(
    rule: BoxRule, start: Centre, smoothing: Array, springs: Array, slopes: Array
) -> tuple[Centre, Array]:
    """The primal-dual Newton iteration, with the products' target held at `smoothing`."""
    form = rule.form
    lower, upper = form.bounds
    free = lower < upper

    def norm(rows: Array) -> Array:
        return largest(jnp.where(free, rows, 0) / jnp.sqrt(slopes))

    def step(state: _State) -> _State:
        (z, gaps), multipliers, f, sizes, steps = state
        stiffness, wanted = _stiffness(multipliers, gaps), jnp.where(springs, smoothing / gaps, 0)
        right = jnp.where(free, wanted[0] - wanted[1] - f, 0)
        dz = rule.solve_stiffened(z, free, stiffness.sum(axis=0), right)
        dgaps = jnp.where(springs, jnp.stack([dz, -dz]), 0)
        dforces = wanted - multipliers - stiffness * dgaps
        relative = jnp.where(springs[None], jnp.stack([dgaps / gaps, dforces / multipliers]), 0)
        reach = largest(z) + jnp.sqrt(smoothing / slopes)
        size = jnp.maximum(largest(relative), largest(dz / reach))
        imbalance, shift = (
            norm(f - multipliers[0] + multipliers[1]),
            norm(jnp.abs(dforces).sum(axis=0)),
        )

        def shorten(search: tuple[Array, ...]) -> tuple[Array, ...]:
            length = search[0] / 2
            f, moved = form.evaluate(form.project(z + length * dz)), multipliers + length * dforces
            # An affine f always passes: only curvature or a NaN shortens the step.
            allowed = imbalance + length / 2 * (shift - imbalance)
            passes = (norm(f - moved[0] + moved[1]) <= allowed) | (size < _NEAR)
            return length, f, passes, search[3] + 1

        longest = 1 / jnp.maximum(-relative.min(initial=0) / 0.9, 1)
        search: tuple[Array, ...] = 2 * longest, f, jnp.array(False), jnp.int32(0)
        length, f, _, _ = lax.while_loop(lambda s: ~s[2] & (s[3] < _HALVINGS), shorten, search)
        centre = Centre(form.project(z + length * dz), gaps + length * dgaps)
        return _State(
            centre, multipliers + length * dforces, f, jnp.stack([size, sizes[0]]), steps + 1
        )

    def is_running(state: _State) -> Array:
        size, before = state.sizes
        settled = (size < epsilon(size.dtype) ** 0.5) | ((size < _NEAR) & (size > before / 2))
        return springs.any() & ~settled & jnp.isfinite(size) & (state.steps < _STEPS)

    multipliers = jnp.where(springs, smoothing / start.gaps, 0)
    state = _State(
        start, multipliers, form.evaluate(start.z), jnp.ones(2, multipliers.dtype), jnp.int32(0)
    )
    state = lax.while_loop(is_running, step, state)
    return state.centre, state.sizes[0] < _NEAR
