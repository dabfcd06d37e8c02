"""A later stage that solves a problem in another form, and checks the answer on the original."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.pytree import all_finite, select
from jaxcp._base.status import Status
from jaxcp._forms.base import Form
from jaxcp._forms.pairs import Pairs
from jaxcp._forms.piecewise import Piecewise
from jaxcp._forms.program import Program, VariationalPairs
from jaxcp._methods.base import Attempt, Limits, conclude
from jaxcp._methods.wrappers import Wrapper
from jaxcp._verdict.base import Check
from jaxcp._verdict.check import quick_check
from jaxcp._verdict.estimated import check_estimated, estimate_at


class Reformulated(Wrapper):
    """Applies a method for box problems to the conditions of `Program.of` some pairs, or a method
    for pairs to a piecewise equation, on which Newton's method stops at a singular piece."""

    _resumes = False

    def _step_cap(self, form: Form) -> int:
        return self.method._step_cap(jax.eval_shape(lambda x: _reformulate(x.assemble()), form))

    def _run(
        self, form: Pairs | Piecewise, start: Array, limits: Limits, before: Attempt | None
    ) -> Attempt:
        assert before is not None
        other = _reformulate(form)
        inner = limits._replace(tol=None, max_steps=limits.max_steps - before.steps, history=None)
        result = self.method._run(other, other.starting_point(None), inner, None)
        assert result.certificate is not None
        keeps_status, check, proof = result.status == Status.MAX_STEPS, None, None
        if isinstance(form, Piecewise):
            point, proof = form.starting_point(result.point), result.certificate[-len(form.q) :]
            estimate = estimate_at(form, point, form.evaluate(point))
            check = check_estimated(form, point, limits.tol, estimate)
        else:
            point = form.snap_to_zero(result.point[: form.K.shape[1]])
            proof = result.certificate if isinstance(form, VariationalPairs) else None
        if proof is not None:
            keeps_status |= result.status == Status.INFEASIBLE
        halt = jnp.where(keeps_status, result.status, Status.STALLED)
        return continued(form, before, limits, point, result.steps, halt, proof, check)


def _reformulate(form: Pairs | Piecewise) -> Form:
    return form.as_pairs() if isinstance(form, Piecewise) else Program.of(form).as_box()


def continued(
    form: Form,
    before: Attempt,
    limits: Limits,
    point: Array,
    steps: Array,
    halt: Array,
    proof: Array | None = None,
    check: Check | None = None,
) -> Attempt:
    """The attempt after `steps` more, which were taken on another problem and led to `point`.

    `halt` is its status if the point fails, and may be INFEASIBLE if there is a `proof`.
    """
    check = quick_check(form, point, limits.tol) if check is None else check
    steps, is_late = before.steps + steps, before.steps + steps > limits.max_steps
    steps = jnp.minimum(steps, limits.max_steps)
    halt = jnp.where(is_late, Status.MAX_STEPS.value, halt)
    attempt = conclude(form, point, check, jnp.array(True), halt, steps, before.history)
    unchanged = before._replace(status=halt, steps=steps)
    attempt = select(all_finite(point) & ~is_late, attempt, unchanged)
    if proof is not None:
        is_refuted = attempt.status == Status.INFEASIBLE
        attempt = attempt._replace(certificate=jnp.where(is_refuted, proof, 0))
    return with_flat_history(attempt, before.steps, before.residual)


def with_flat_history(attempt: Attempt, since: Array | int, old: Array) -> Attempt:
    """The steps after `since` were taken on another problem, so they repeat the `old` residual."""
    if attempt.history is None:
        return attempt
    step = jnp.arange(len(attempt.history), dtype=jnp.int32)
    residuals = jnp.where(step < attempt.steps, old, attempt.residual)
    taken = (step > since) & (step <= attempt.steps)
    return attempt._replace(history=jnp.where(taken, residuals, attempt.history))
