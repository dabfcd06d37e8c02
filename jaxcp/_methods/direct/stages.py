"""The host's methods as stages. JAX only gathers the entries, and has the answer judged."""

import dataclasses
from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import relative_tolerance
from jaxcp._base.status import Status
from jaxcp._forms.large import LargeBox, OperatorBox
from jaxcp._linalg.direct import Triplets
from jaxcp._methods.base import Attempt, Limits, Solver, conclude, record
from jaxcp._methods.direct.search import Outcome, Request, search
from jaxcp._verdict.check import quick_check
from jaxcp._verdict.estimated import Estimate, check_estimated
from jaxcp._verdict.farkas import proves_infeasible
from jaxcp._xla.host import call_numpy

_STEPS = 600


def solve_on_host(
    form: LargeBox,
    entries: Triplets,
    q: Array,
    start: Array | None,
    limits: Limits,
    *,
    if_best: bool = False,
) -> Outcome:
    """Solve `entries z + q` in the form's box, in at most `limits.max_steps` steps."""
    number, flag = jnp.zeros((), q.dtype), jnp.array(False)
    like = Outcome(q, flag, number, flag, q, jnp.int32(0), flag, limits.history)
    request = Request(
        entries, q, *form.bounds, start, limits.max_steps, limits.history, limits.clock
    )
    goal = relative_tolerance(q.dtype) / 300
    return call_numpy(
        partial(search, goal=goal, if_best=if_best, certifies=form.is_affine), like, request
    )


@dataclasses.dataclass(frozen=True)
class DirectInteriorPoint(Solver):
    """An interior-point method on sparse factorisations, which ends on the exact active set."""

    if_best: bool = False
    """Pass at once on a matrix for which iterating is likely to be faster."""

    _accepts = (OperatorBox,)
    _resumes = True

    def _step_cap(self, form: OperatorBox) -> int:
        return _STEPS

    def _run(
        self, form: OperatorBox, start: Array, limits: Limits, before: Attempt | None
    ) -> Attempt:
        taken = jnp.int32(0) if before is None else before.steps
        blank = None if limits.history is None else jnp.full_like(limits.history, jnp.nan)
        own = limits._replace(max_steps=limits.max_steps - taken, history=blank)
        guess = start if limits.warm else None
        found = solve_on_host(
            form, form.entries_at(start), form.q, guess, own, if_best=self.if_best
        )
        point = form.starting_point(found.z)
        check = check_estimated(form, point, limits.tol, Estimate(found.error, found.is_resolved))
        steps, history = taken + found.steps, limits.history
        if history is not None:
            is_new = jnp.arange(len(history), dtype=jnp.int32) > taken
            history = jnp.where(is_new, jnp.roll(found.history, taken + 1), history)
            if before is None:
                history = record(history, taken, quick_check(form, start, limits.tol).residual)
        is_infeasible = proves_infeasible(form, found.certificate) & ~check.solved
        halt = jnp.where(found.is_cut_short, Status.MAX_STEPS, Status.STALLED)
        halt = jnp.where(is_infeasible, Status.INFEASIBLE, halt)
        attempt = conclude(form, point, check, form.is_valid(), halt, steps, history)
        return attempt._replace(certificate=jnp.where(is_infeasible, found.certificate, 0))
