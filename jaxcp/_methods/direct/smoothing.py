"""Newton's method on the smoothed Fischer-Burmeister equation, with sparse factorisations."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.ncp import fischer_burmeister
from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import all_finite
from jaxcp._forms.base import largest
from jaxcp._forms.large import LargeBox
from jaxcp._linalg.direct_solves import solve_for_step
from jaxcp._linalg.krylov import norm
from jaxcp._methods.base import IterativeSolver, halt_if
from jaxcp._methods.newton.line_search import HALVINGS, backtrack, decreases_enough
from jaxcp._methods.progress import Progress
from jaxcp._xla.host import call_numpy

_PATIENCE = 30


def smoothed_residual(form: LargeBox, z: Array, f: Array, smoothing: Array | float = 0.0) -> Array:
    """About f between the bounds, and zero where each complementary product is `smoothing**2`."""
    lower, upper = form.bounds
    inner = fischer_burmeister(upper - z, -f, smoothing=smoothing)
    return jnp.where(lower < upper, -fischer_burmeister(z - lower, inner, smoothing=smoothing), 0)


class _State(NamedTuple):
    point: Array
    z: Array
    """The iterate. It may leave the box, where f is continued linearly."""
    f: Array
    smoothing: Array
    progress: Progress
    halt: Array


@dataclasses.dataclass(frozen=True)
class SparseSmoothingNewton(IterativeSolver):
    """Newton's method with a line search on the smoothed Fischer-Burmeister equation (Kanzow).

    The smoothing shrinks whenever the residual is as small as it. The method needs no monotonicity
    and has no guarantee. It comes near a solution, and `JosephyNewton` finishes from there. It
    factors on the host, and so cannot be exported.
    """

    _accepts = (LargeBox,)

    def _step_cap(self, form: LargeBox) -> int:
        return 300

    def _init(self, form: LargeBox, start: Array) -> _State:
        f = form.evaluate(start)
        smoothing = largest(smoothed_residual(form, start, f))
        unknown = Progress.start(smoothing + jnp.inf)
        return _State(start, start, f, smoothing, unknown, halt_if(False))

    def _step(self, form: LargeBox, state: _State) -> _State:
        z, f, smoothing, moving = state.z, state.f, state.smoothing, jnp.less(*form.bounds)
        value, slopes = jax.linearize(lambda z, f: smoothed_residual(form, z, f, smoothing), z, f)
        ones, eps = jnp.ones_like(z), epsilon(z.dtype)
        by_z, by_f = slopes(ones, form.zeros), jnp.maximum(slopes(form.zeros, ones), eps**2)
        shift = jnp.where(moving, jnp.maximum(by_z, 0) / by_f, jnp.inf)
        step = call_numpy(solve_for_step, z, form.entries_at(state.point), shift, -value / by_f)
        step = jnp.where(moving, step, 0)

        def attempt(length: Array) -> tuple[tuple[Array, Array, Array], Array]:
            trial = z + length * step
            inside = form.project(trial)
            f = form.smooth_evaluate(inside) + form.linearise(inside) @ (trial - inside)
            merit = norm(smoothed_residual(form, trial, f, smoothing))
            return (trial, f, merit), decreases_enough(merit, norm(value), length)

        unmoved = z, f, norm(value)
        (z, f, merit), length = backtrack(attempt, unmoved, HALVINGS, z.dtype, all_finite(step))
        is_centred = merit <= 10 * smoothing
        smoothing = jnp.where(is_centred, smoothing / 10**0.5, smoothing)
        progress = state.progress.update(merit + smoothing, 0.99)
        is_near = is_centred & (smoothing <= eps**0.55 * largest(z))
        halt = halt_if(is_near | (length == 0) | (progress.idle > _PATIENCE))
        return _State(form.project(z), z, f, smoothing, progress, halt)
