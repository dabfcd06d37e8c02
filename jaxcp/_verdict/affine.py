"""The verdict on a dense affine box problem."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import data_tolerance, epsilon, relative_tolerance
from jaxcp._forms.affine import AffineBox, Balanced
from jaxcp._forms.base import largest
from jaxcp._forms.box import Box
from jaxcp._linalg.dense import magnitude_matvec
from jaxcp._verdict.base import Check
from jaxcp._verdict.rows import (
    Rows,
    Slopes,
    full_check_rows,
    greatest_unknown,
    quick_check_rows,
    witnesses,
)
from jaxcp._verdict.tolerance import binding_level, is_slack, rounding_allowance


def check_absolute(form: Box, z: Array, f: Array, tol: Array) -> Check:
    return Check.of(f, largest(form.natural_residual(z, f)), (form.violation(z, f) <= tol).all())


def quick_check(form: AffineBox, z: Array, tol: Array | None) -> Check:
    f = form.evaluate(z)
    if tol is not None:
        return check_absolute(form, z, f, tol)
    rows, free = _rows(form, z, f), form.is_free(z)
    reach = magnitude_matvec(form.M, free.astype(z.dtype)) * largest(jnp.where(free, z, 0))
    residual = largest(form.natural_residual(z, f))

    def is_pinned() -> Array:
        return (~free | (magnitude_matvec(form.M.T, witnesses(rows)) > 0)).all()

    check = quick_check_rows(rows, f, residual, rounding_allowance(form.q, reach), is_pinned)
    ample = (residual <= relative_tolerance(z.dtype) * rows.level) | (rows.level == 0)
    return check._replace(settled=check.settled & ample)


def full_check(form: AffineBox, z: Array) -> Array:
    rows, moving = _rows(form, z, form.evaluate(z)), jnp.where(form.is_free(z), z, 0)
    slopes = Slopes(form.M, partial(magnitude_matvec, form.M), moving, rows.terms > 0)
    # Rule 3 refuses a point that is further off, and equilibrating costs as much as a solve.
    return lax.cond(
        largest(rows.violation) <= 2 * data_tolerance(z.dtype) * rows.level,
        lambda: full_check_rows(rows, slopes, greatest_unknown(form.M, moving)),
        lambda: jnp.array(False),
    )


def _rows(form: AffineBox, z: Array, f: Array) -> Rows:
    violation, constants = form.violation(z, f), jnp.abs(form.q)
    terms = magnitude_matvec(form.M, jnp.abs(z)) + constants
    slack = is_slack(violation, f, terms)
    if form.is_orthant:
        return Rows.of(violation, f, terms, constants, slack)
    held = magnitude_matvec(form.M, jnp.where(form.is_free(z), 0, jnp.abs(z)))
    rows = Rows.of(violation, f, terms, constants + held, slack)
    # Bounds are data too, but large ones excuse the rounding error that they cause, and no more.
    ceiling = data_tolerance(z.dtype) * binding_level(constants, slack)
    return rows._replace(ceiling=ceiling + 256 * epsilon(z.dtype) * largest(rows.terms))


def check_balanced(
    balanced: Balanced, original: AffineBox, point: Array, tol: Array | None
) -> tuple[Array, Check]:
    """A point of the balanced problem in the original units, and its screening there.

    Lopsided units can hide that a point diverges, and so stop a method that should go on.
    """
    z = point * balanced.columns
    check = quick_check(original, z, tol)
    data = 1 + largest(jnp.where(balanced.form.is_free(point), 0, point))
    bounded = epsilon(z.dtype) * largest(point) <= data_tolerance(z.dtype) * data
    return z, check._replace(solved=check.solved & bounded, settled=check.settled & bounded)
