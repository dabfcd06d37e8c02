"""Newton methods whose loop is in JAX, where f is, and whose linear algebra is on the host."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import all_finite, finite_or_zero, select
from jaxcp._forms.base import largest
from jaxcp._forms.large import LargeBox
from jaxcp._linalg.direct import Triplets
from jaxcp._linalg.direct_solves import solve_for_step
from jaxcp._linalg.krylov import norm
from jaxcp._methods.base import IterativeSolver, Limits, halt_if
from jaxcp._methods.direct.interior import Iterate, take_one_step
from jaxcp._methods.direct.stages import solve_on_host
from jaxcp._methods.progress import Progress
from jaxcp._verdict.check import Check
from jaxcp._verdict.estimated import Estimate, check_estimated
from jaxcp._xla.host import call_numpy

_HALVINGS = 20
_STEPS_OF_A_MODEL = 80
_SMOOTHING_PATIENCE = 30
_INTERIOR_PATIENCE = 10
_JOSEPHY_PATIENCE = 6


def _smoothed(form: LargeBox, z: Array, f: Array, smoothing: Array | float = 0.0) -> Array:
    """Fischer and Burmeister's function for a box. It is zero where each product is `smoothing`."""

    def least(gap: Array, other: Array) -> Array:
        a = finite_or_zero(gap)
        root = jnp.sqrt(a * a + other * other + 2 * smoothing)
        cancels = a + other > 0
        rational = 2 * (a * other - smoothing) / jnp.where(cancels, a + other + root, 1)
        return jnp.where(jnp.isfinite(gap), jnp.where(cancels, rational, a + other - root), other)

    lower, upper = form.bounds
    return jnp.where(lower < upper, least(z - lower, -least(upper - z, -f)), 0)


class _Trial(NamedTuple):
    z: Array
    f: Array
    merit: Array
    length: Array


def _backtrack(attempt: Callable[[Array], _Trial], here: _Trial) -> _Trial:
    """The longest of the halved steps that beats the merit `here`, or else `here` itself."""

    def is_accepted(trial: _Trial) -> Array:
        return (trial.merit <= (1 - 1e-4 * trial.length) * here.merit) & (trial.merit < jnp.inf)

    trial = lax.while_loop(
        lambda trial: ~is_accepted(trial) & (trial.length > 0.5**_HALVINGS),
        lambda trial: attempt(trial.length / 2),
        here._replace(merit=here.merit + jnp.inf, length=here.length + 2),
    )
    return select(is_accepted(trial), trial, here)


class _Smoothing(NamedTuple):
    point: Array
    z: Array
    """The iterate. It may leave the box, where f is continued linearly."""
    f: Array
    smoothing: Array
    progress: Progress
    halt: Array


@dataclasses.dataclass(frozen=True)
class SmoothingNewton(IterativeSolver):
    """Newton's method with a line search on the smoothed Fischer-Burmeister equation.

    It needs no monotonicity, and finds a start for a method that ends on the exact active set.
    """

    _accepts = (LargeBox,)

    def _step_cap(self, form: LargeBox) -> int:
        return 300

    def _init(self, form: LargeBox, start: Array) -> _Smoothing:
        f = form.evaluate(start)
        smoothing = largest(_smoothed(form, start, f)) ** 2
        return _Smoothing(
            start, start, f, smoothing, Progress.start(smoothing + jnp.inf), halt_if(False)
        )

    def _step(self, form: LargeBox, state: _Smoothing) -> _Smoothing:
        z, f, smoothing, (lower, upper) = state.z, state.f, state.smoothing, form.bounds
        value, slopes = jax.linearize(lambda z, f: _smoothed(form, z, f, smoothing), z, f)
        ones, eps = jnp.ones_like(z), epsilon(z.dtype)
        by_z, by_f = slopes(ones, form.zeros), jnp.maximum(slopes(form.zeros, ones), eps**2)
        shift = jnp.where(lower < upper, jnp.maximum(by_z, 0) / by_f, jnp.inf)
        step = call_numpy(solve_for_step, z, form.entries_at(state.point), shift, -value / by_f)
        step = jnp.where(lower < upper, step, 0)

        def attempt(length: Array) -> _Trial:
            trial = z + length * step
            inside = form.project(trial)
            f = jnp.add(*jax.jvp(form.smooth_evaluate, (inside,), (trial - inside,)))
            return _Trial(trial, f, norm(_smoothed(form, trial, f, smoothing)), length)

        here = _Trial(z, f, norm(value), jnp.zeros_like(smoothing))
        z, f, merit, length = lax.cond(
            all_finite(step), lambda: _backtrack(attempt, here), lambda: here
        )
        is_centred = merit <= 10 * jnp.sqrt(smoothing)
        smoothing = jnp.where(is_centred, smoothing / 10, smoothing)
        progress = state.progress.update(merit + jnp.sqrt(smoothing), 0.99)
        has_arrived = is_centred & (jnp.sqrt(smoothing) <= eps**0.55 * largest(z))
        halt = halt_if(has_arrived | (length == 0) | (progress.idle > _SMOOTHING_PATIENCE))
        return _Smoothing(form.project(z), z, f, smoothing, progress, halt)


class _Linearising(NamedTuple):
    point: Array
    f: Array
    damping: Array
    estimate: Estimate
    progress: Progress
    halt: Array
    clock: Array | None = None


@dataclasses.dataclass(frozen=True)
class JosephyNewton(IterativeSolver):
    """Each step solves the linearised problem, bounds included, and searches along the way there.

    It converges fast near a solution, even one of many, and the last step estimates the error. A
    proximal term is added for as long as the linearised problem has no useful solution.
    """

    _accepts = (LargeBox,)
    _resumes = True

    def _step_cap(self, form: LargeBox) -> int:
        return 60

    def _observe(
        self, form: LargeBox, setup: LargeBox, state: _Linearising, tol: Array | None
    ) -> tuple[Array, Check]:
        return state.point, check_estimated(form, state.point, tol, state.estimate)

    def _init(self, form: LargeBox, start: Array) -> _Linearising:
        f, zero = form.evaluate(start), jnp.zeros((), start.dtype)
        unknown, progress = (
            Estimate(zero + jnp.inf, jnp.array(True)),
            Progress.start(norm(_smoothed(form, start, f))),
        )
        return _Linearising(start, f, zero, unknown, progress, halt_if(False))

    def _first_state(self, form: LargeBox, start: Array, limits: Limits) -> _Linearising:
        return self._init(form, start)._replace(clock=limits.clock)

    def _step(self, form: LargeBox, state: _Linearising) -> _Linearising:
        z, f, damping, _, progress, _, clock = state
        size, line = largest(z), jnp.arange(len(z), dtype=jnp.int32)
        proximal = damping * largest(form.natural_residual(z, f)) / jnp.where(size > 0, size, 1)
        parts = zip(form.entries_at(z), (line, line, proximal + form.zeros), strict=True)
        entries = Triplets(*map(jnp.concatenate, map(list, parts)))
        found = solve_on_host(
            form,
            entries,
            _constant(entries, z, f),
            z,
            Limits(None, jnp.int32(_STEPS_OF_A_MODEL), None, clock=clock),
        )
        aim = form.project(found.z)

        def attempt(length: Array) -> _Trial:
            trial = jnp.where(length == 1, aim, form.project(z + length * (aim - z)))
            f = form.evaluate(trial)
            return _Trial(trial, f, norm(_smoothed(form, trial, f)), length)

        error = jnp.where(found.has_landed & (damping == 0), largest(aim - z), jnp.inf)
        # A good change of active set may raise the merit, and near a solution it is all rounding.
        bar = jnp.where(error <= epsilon(z.dtype) ** 0.5 * size, jnp.inf, 2 * progress.record)
        z, f, merit, length = _backtrack(attempt, _Trial(z, f, bar, jnp.zeros_like(bar)))
        is_useful = found.has_landed & (length > 0.01)
        damping = jnp.where(
            is_useful, jnp.where(damping > 0.1, damping / 10, 0), jnp.maximum(10 * damping, 1)
        )
        progress = progress.update(merit)
        estimate = Estimate(error, found.is_resolved)
        return _Linearising(
            z, f, damping, estimate, progress, halt_if(progress.idle >= _JOSEPHY_PATIENCE), clock
        )


class _Following(NamedTuple):
    point: Array
    f: Array
    iterate: Iterate
    progress: Progress
    halt: Array


@dataclasses.dataclass(frozen=True)
class LinearisingInteriorPoint(IterativeSolver):
    """The host's interior-point step, on a new linearisation each time.

    It finds a start for `JosephyNewton` on a monotone problem, with a fifth of its factorisations.
    """

    _accepts = (LargeBox,)

    def _step_cap(self, form: LargeBox) -> int:
        return 100

    def _init(self, form: LargeBox, start: Array) -> _Following:
        blank, one = jnp.stack([form.zeros, form.zeros]), jnp.ones((), start.dtype)
        iterate, unknown = Iterate(start, blank, blank, -one), Progress.start(one * jnp.inf)
        return _Following(start, form.evaluate(start), iterate, unknown, halt_if(False))

    def _step(self, form: LargeBox, state: _Following) -> _Following:
        entries = form.entries_at(state.point)
        q = _constant(entries, state.point, state.f)
        iterate = call_numpy(take_one_step, state.iterate, entries, q, *form.bounds, state.iterate)
        point = form.project(finite_or_zero(iterate.z))
        f = form.evaluate(point)
        residual = largest(form.natural_residual(point, f))
        progress = state.progress.update(residual)
        has_arrived = residual <= epsilon(f.dtype) ** 0.7 * largest(point)
        is_lost = (progress.idle >= _INTERIOR_PATIENCE) | ~all_finite((iterate, f))
        return _Following(point, f, iterate, progress, halt_if(has_arrived | is_lost))


def _constant(entries: Triplets, z: Array, f: Array) -> Array:
    """That of the affine function with these entries whose value at z is f."""
    return f.at[entries.rows].add(-entries.values * z[entries.columns])
