"""Josephy's Newton method: a linear complementarity problem on the host for each step."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import epsilon
from jaxcp._forms.base import largest
from jaxcp._forms.large import LargeBox
from jaxcp._linalg.direct import Triplets
from jaxcp._linalg.krylov import norm
from jaxcp._methods.base import IterativeSolver, Limits, halt_if
from jaxcp._methods.direct.call import constant_term, solve_on_host
from jaxcp._methods.direct.smoothing import smoothed_residual
from jaxcp._methods.newton.line_search import HALVINGS, backtrack, decreases_enough, towards
from jaxcp._methods.progress import Progress
from jaxcp._verdict.check import Check
from jaxcp._verdict.estimated import Estimate, check_estimated

_INNER_STEPS = 80
_PATIENCE = 6


class _State(NamedTuple):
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
    proximal term is added for as long as the linearised problem has no useful solution. That
    problem goes to `DirectInteriorPoint`'s method on the host, so this one cannot be exported.
    """

    _accepts = (LargeBox,)
    _resumes = True

    def _step_cap(self, form: LargeBox) -> int:
        return 60

    def _observe(
        self, form: LargeBox, setup: LargeBox, state: _State, tol: Array | None
    ) -> tuple[Array, Check]:
        return state.point, check_estimated(form, state.point, tol, state.estimate)

    def _init(self, form: LargeBox, start: Array) -> _State:
        f, zero = form.evaluate(start), jnp.zeros((), start.dtype)
        unknown = Estimate(zero + jnp.inf, jnp.array(True))
        progress = Progress.start(norm(smoothed_residual(form, start, f)))
        return _State(start, f, zero, unknown, progress, halt_if(False))

    def _first_state(self, form: LargeBox, start: Array, limits: Limits) -> _State:
        return self._init(form, start)._replace(clock=limits.clock)

    def _step(self, form: LargeBox, state: _State) -> _State:
        z, f, damping, _, progress, _, clock = state
        size, line = largest(z), jnp.arange(len(z), dtype=jnp.int32)
        proximal = damping * largest(form.natural_residual(z, f)) / jnp.where(size > 0, size, 1)
        parts = zip(form.entries_at(z), (line, line, proximal + form.zeros), strict=True)
        entries = Triplets(*map(jnp.concatenate, map(list, parts)))
        limits = Limits(None, jnp.int32(_INNER_STEPS), None, clock=clock)
        found = solve_on_host(form, entries, constant_term(entries, z, f), z, limits)
        aim = form.project(found.z)
        error = jnp.where(found.has_converged & (damping == 0), largest(aim - z), jnp.inf)
        # A good change of active set may raise the merit, and near a solution it is all rounding.
        bar = jnp.where(error <= epsilon(z.dtype) ** 0.5 * size, jnp.inf, 2 * progress.record)

        def attempt(length: Array) -> tuple[tuple[Array, Array, Array], Array]:
            trial = towards(form, z, aim, length)
            f = form.evaluate(trial)
            merit = norm(smoothed_residual(form, trial, f))
            return (trial, f, merit), decreases_enough(merit, bar, length)

        (z, f, merit), length = backtrack(attempt, (z, f, bar), HALVINGS, z.dtype)
        is_useful = found.has_converged & (length > 0.01)
        damping = jnp.where(
            is_useful, jnp.where(damping > 0.1, damping / 10, 0), jnp.maximum(10 * damping, 1)
        )
        progress, estimate = progress.update(merit), Estimate(error, found.is_resolved)
        return _State(z, f, damping, estimate, progress, halt_if(progress.idle >= _PATIENCE), clock)
