"""The verdict on frictional contact: a normal and a tangential row for each contact."""

import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import data_tolerance, epsilon
from jaxcp._forms.base import largest
from jaxcp._forms.contact import Contact
from jaxcp._verdict.base import Check
from jaxcp._verdict.rows import Rows, quick_check_rows
from jaxcp._verdict.tolerance import is_slack, rounding_allowance


def quick_check(form: Contact, z: Array, tol: Array | None) -> Check:
    f = form.evaluate(z)
    speeds, violation, is_bounded = form.conditions(z, f)
    residual = largest(violation)
    if tol is not None:
        return Check.of(f, residual, residual <= tol)
    constants, scale = form.sizes(jnp.abs(form.q)), form.scale()
    terms = form.sizes(form.W.magnitude(jnp.abs(z))) + constants
    has_no_friction = is_bounded[0] | (form.cones.mu == 0)
    slack = jnp.stack([is_slack(violation[0], speeds[0], terms[0]), has_no_friction])
    rows = Rows.of(*(x.ravel() for x in (violation, speeds, terms, constants, slack)))
    greatest = jnp.where(form.by_row(is_bounded[0]), 0, scale * largest(z / scale))
    margin = rounding_allowance(constants.ravel(), form.sizes(form.W.magnitude(greatest)).ravel())
    check = quick_check_rows(rows, f, residual, margin)
    # Far out on a ray, as in a jam, the violations do as much work as the data.
    impulses = form.by_contact(z)[None, :, 0]
    error, work = ((impulses * x).sum() for x in (violation, constants))
    solved = check.solved & (error <= data_tolerance(z.dtype) * work)
    is_rounding = residual <= 32 * epsilon(z.dtype) * largest(rows.terms)
    return Check.of(f, residual, solved)._replace(settled=solved & is_rounding)
