"""The verdict on frictional contact: the rules of `rows.py`, on two rows for each contact."""

import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import data_tolerance, epsilon
from jaxcp._forms.base import largest
from jaxcp._forms.contact import Contact
from jaxcp._verdict.base import Check
from jaxcp._verdict.rows import Rows, is_within
from jaxcp._verdict.tolerance import is_slack, rounding_allowance


def quick_check(form: Contact, z: Array, tol: Array | None) -> Check:
    """The point must lie in the cones, as the form's projections do."""
    f, eps = form.evaluate(z), epsilon(z.dtype)
    speeds, violation, is_bounded = form.conditions(z, f)
    residual = largest(violation)
    if tol is not None:
        return Check.of(f, residual, residual <= tol)
    constants, loads = form.sizes(jnp.abs(form.q)), form.sizes(form.W.magnitude(jnp.abs(z)))
    terms, has_no_friction = loads + constants, is_bounded[0] | (form.cones.mu == 0)
    slack = jnp.stack([is_slack(violation[0], speeds[0], terms[0]), has_no_friction])
    rows, scale = Rows.of(violation, speeds, terms, constants, slack), form.scale()
    greatest = jnp.where(form.by_row(is_bounded[0]), 0, scale * largest(z / scale))
    margin = rounding_allowance(constants, form.sizes(form.W.magnitude(greatest)))
    # The normal's direction is rounded too, which mixes the tangential terms into its row.
    solved = is_within(rows, margin + 4 * eps * loads[1:]).all() & _data_matter(form, z, rows)
    is_rounding = residual <= 32 * eps * largest(rows.terms)
    return Check.of(f, residual, solved)._replace(settled=solved & is_rounding)


def _data_matter(form: Contact, z: Array, rows: Rows) -> Array:
    """Rule 3. Redundant contacts may press against each other at any solution, so it is measured
    by work: far out on a ray, as in a jam, the errors do as much of it as the constants."""
    errors = rows.violation + epsilon(z.dtype) * rows.terms
    allowed = data_tolerance(z.dtype) * rows.constants
    impulses = form.by_contact(z / jnp.maximum(largest(z), jnp.finfo(z.dtype).tiny))[None, :, 0]
    return (largest(errors) <= largest(allowed)) & ((impulses * (allowed - errors)).sum() >= 0)
