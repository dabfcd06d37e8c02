"""The interior-point method whose linear algebra is a sparse factorisation on the host."""

import dataclasses
import sys
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import all_finite, finite_or_zero
from jaxcp._base.status import Status
from jaxcp._forms.base import largest
from jaxcp._forms.large import LargeBox, OperatorBox
from jaxcp._methods.base import Attempt, IterativeSolver, Limits, conclude, halt_if, record
from jaxcp._methods.direct.call import constant_term, solve_on_host
from jaxcp._methods.direct.path import SavedPath, take_one_step
from jaxcp._methods.interior.step import Iterate
from jaxcp._methods.progress import Progress
from jaxcp._verdict.check import Check, quick_check
from jaxcp._verdict.estimated import Estimate, check_estimated
from jaxcp._verdict.farkas import proves_infeasible
from jaxcp._xla.host import call_numpy

_PATIENCE = 10


class _State(NamedTuple):
    point: Array
    f: Array
    path: SavedPath
    progress: Progress
    halt: Array


@dataclasses.dataclass(frozen=True)
class DirectInteriorPoint(IterativeSolver):
    """Mehrotra's predictor and corrector with a proximal term, on sparse factorisations.

    It converges for monotone problems, with redundant rows too. For an `LCP` it ends on the exact
    active set, or proves that there is no solution. An `MCP` is linearised anew for each step, and
    `JosephyNewton` finishes it. It calls the host, and so cannot be exported.
    """

    _accepts = (LargeBox,)

    def _step_cap(self, form: LargeBox) -> int:
        return 600 if form.is_affine else 100

    def _lanes(self, form: LargeBox) -> int:
        return sys.maxsize if form.is_affine else 1

    def _run(self, form: LargeBox, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        if not isinstance(form, OperatorBox):
            return super()._run(form, start, limits, before)
        # The host takes all the steps in one call.
        taken, guess = jnp.int32(0), start if limits.warm else None
        if before is not None:
            taken, guess = before.steps, before.point
        blank = None if limits.history is None else jnp.full_like(limits.history, jnp.nan)
        own = limits._replace(max_steps=limits.max_steps - taken, history=blank)
        entries, if_best = form.entries_at(start), isinstance(self, DirectIfFaster)
        found = solve_on_host(form, entries, form.q, guess, own, certifies=True, if_best=if_best)
        point = form.starting_point(found.z)
        estimate = Estimate(found.error, found.is_resolved)
        check, is_infeasible = _verdict(form, point, limits.tol, estimate, found.certificate)
        steps, history = taken + found.steps, limits.history
        if history is not None:
            is_new = jnp.arange(len(history), dtype=jnp.int32) > taken
            history = jnp.where(is_new, jnp.roll(found.history, taken + 1), history)
            if before is None:
                history = record(history, taken, quick_check(form, start, limits.tol).residual)
        halt = jnp.where(found.is_cut_short, Status.MAX_STEPS, Status.STALLED)
        halt = jnp.where(is_infeasible, Status.INFEASIBLE, halt)
        attempt = conclude(form, point, check, form.is_valid(), halt, steps, history)
        return attempt._replace(certificate=jnp.where(is_infeasible, found.certificate, 0))

    def _init(self, form: LargeBox, start: Array) -> _State:
        blank, one = jnp.stack([form.zeros, form.zeros]), jnp.ones((), start.dtype)
        path, unknown = SavedPath(Iterate(start, blank, blank), -one), Progress.start(one * jnp.inf)
        return _State(start, form.evaluate(start), path, unknown, halt_if(False))

    def _step(self, form: LargeBox, state: _State) -> _State:
        entries = form.entries_at(state.point)
        q = constant_term(entries, state.point, state.f)
        path = call_numpy(take_one_step, state.path, entries, q, *form.bounds, state.path)
        point = form.project(finite_or_zero(path.iterate.z))
        f = form.evaluate(point)
        residual = largest(form.natural_residual(point, f))
        progress = state.progress.update(residual)
        is_near = residual <= epsilon(f.dtype) ** 0.7 * largest(point)
        has_failed = (progress.idle >= _PATIENCE) | ~all_finite((path, f))
        return _State(point, f, path, progress, halt_if(is_near | has_failed))


@sequential_vmap  # under a plain vmap, every instance would run the rare branches
def _verdict(
    form: OperatorBox, point: Array, tol: Array | None, estimate: Estimate, certificate: Array
) -> tuple[Check, Array]:
    """The check of the point, and whether the certificate proves that there is no solution."""
    check = check_estimated(form, point, tol, estimate)
    is_claimed = certificate.any() & ~check.solved
    return check, lax.cond(
        is_claimed, lambda: proves_infeasible(form.stored(), certificate), lambda: is_claimed
    )


class DirectIfFaster(DirectInteriorPoint):
    """For a traced pattern. It gives up at once if the host finds that iterating suits that."""
