"""Apply a method for box problems to an extended horizontal LCP that is equivalent to one."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcp._base.status import Status
from jaxcp._forms.piecewise import Piecewise, example_box
from jaxcp._methods.base import Attempt, Limits
from jaxcp._methods.wrappers import Wrapper
from jaxcp._verdict.estimated import Estimate, check_estimated
from jaxcp._verdict.piecewise import keeps_proof


class OnBox(Wrapper):
    _accepts = (Piecewise,)

    def _step_cap(self, form: Piecewise) -> int:
        return self.method._step_cap(example_box(form))

    def _run(
        self, form: Piecewise, start: Array, limits: Limits, before: Attempt | None
    ) -> Attempt:
        return run_on_box(self.method._run, form, start, limits, before)


def run_on_box(
    run: Callable[..., Attempt],
    form: Piecewise,
    start: Array,
    limits: Limits,
    before: Attempt | None,
) -> Attempt:
    """Success must hold for the original as well, whose other matrices the box knows nothing of."""
    box = form.as_box()
    if before is not None:
        x = form.pieces(before.point)[1]
        f = box.evaluate(x)
        residual = box.residual(x, f)
        before = before._replace(point=x, f=f, residual=residual, merit=residual)
    attempt = run(box, form.pieces(start)[1], limits, before)
    point = form.from_box(attempt.point, attempt.f)
    # The box's verdict has already covered the size of the error.
    estimate = Estimate(jnp.zeros((), point.dtype), attempt.status == Status.SOLVED)
    check = check_estimated(form, point, limits.tol, estimate)
    assert attempt.certificate is not None
    refuted = (attempt.status == Status.INFEASIBLE) & keeps_proof(form, attempt.certificate)
    claimed = (attempt.status == Status.SOLVED) | (attempt.status == Status.INFEASIBLE)
    status = jnp.where(
        claimed, jnp.where(check.solved, Status.SOLVED, Status.STALLED), attempt.status
    )
    status = jnp.where(refuted, Status.INFEASIBLE, status)
    return attempt._replace(
        point=point,
        f=check.f,
        status=jnp.where(form.is_valid(), status, Status.INVALID_INPUT).astype(jnp.int32),
        residual=check.residual,
        merit=check.merit,
        certificate=jnp.where(refuted, attempt.certificate, 0),
    )
