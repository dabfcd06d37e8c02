"""The rows of an affine box problem, and the checks of a dense one."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import data_tolerance, epsilon, relative_tolerance
from jaxcp._forms.affine import AffineBox, Balanced
from jaxcp._forms.base import largest
from jaxcp._forms.box import Box
from jaxcp._forms.large import OperatorBox
from jaxcp._linalg.dense import magnitude_matvec
from jaxcp._verdict.base import Check
from jaxcp._verdict.rows import (
    Rows,
    Slopes,
    accurate_rows,
    full_check_rows,
    greatest_unknown,
    quick_check_rows,
)
from jaxcp._verdict.tolerance import is_slack, rounding_allowance


def linearise(form: AffineBox | OperatorBox, z: Array, f: Array) -> tuple[Rows, Slopes]:
    slopes = Slopes.of(form.M, jnp.where(form.is_free(z), z, 0))
    violation, terms = form.violation(z, f), slopes.magnitudes(jnp.abs(z)) + jnp.abs(form.q)
    slack = is_slack(violation, f, terms)
    if form.is_orthant:
        return Rows.of(violation, f, terms, form.q, slack), slopes
    fixed, held = jnp.equal(*form.bounds), slopes.magnitudes(jnp.abs(z - slopes.moving))
    rows = Rows.of(violation, jnp.where(fixed, jnp.inf, f), terms, form.q, slack | fixed, held)
    # Bounds are data too, but large ones excuse only the rounding error that they cause.
    others = jnp.maximum(terms - held, jnp.abs(form.q))
    ceiling = data_tolerance(z.dtype) * others + 256 * epsilon(z.dtype) * terms
    return rows._replace(ceiling=jnp.where(held > others, ceiling, jnp.inf)), slopes


def check_absolute(form: Box, z: Array, f: Array, tol: Array) -> Check:
    return Check.of(f, largest(form.natural_residual(z, f)), (form.violation(z, f) <= tol).all())


def quick_check(form: AffineBox, z: Array, tol: Array | None) -> Check:
    f = form.evaluate(z)
    if tol is not None:
        return check_absolute(form, z, f, tol)
    (rows, slopes), free = linearise(form, z, f), form.is_free(z)
    reach = slopes.magnitudes(free.astype(z.dtype)) * largest(slopes.moving)
    residual = largest(form.natural_residual(z, f))

    def is_determined() -> Array:
        return (~free | (magnitude_matvec(form.M.T, accurate_rows(rows)) > 0)).all()

    check = quick_check_rows(rows, f, residual, rounding_allowance(form.q, reach), is_determined)
    level = largest(rows.constants)
    is_ample = (residual <= relative_tolerance(z.dtype) * level) | (level == 0)
    return check._replace(settled=check.settled & is_ample)


def full_check(form: AffineBox, z: Array) -> Array:
    rows, slopes = linearise(form, z, form.evaluate(z))
    # Equilibrating costs as much as a solve, so a point that is far from passing skips it.
    return lax.cond(
        largest(rows.violation) <= data_tolerance(z.dtype) * largest(rows.terms),
        lambda: full_check_rows(rows, slopes, greatest_unknown(form.M, slopes.moving)),
        lambda: jnp.array(False),
    )


def check_balanced(
    balanced: Balanced, original: AffineBox, point: Array, tol: Array | None
) -> tuple[Array, Check]:
    """A point of the balanced problem in the original units, and its quick check there.

    A point that diverges in the balanced units does not count as solved, so the method goes on.
    """
    z = point * balanced.columns
    check = quick_check(original, z, tol)
    data = 1 + largest(jnp.where(balanced.form.is_free(point), 0, point))
    bounded = epsilon(z.dtype) * largest(point) <= data_tolerance(z.dtype) * data
    return z, check._replace(solved=check.solved & bounded, settled=check.settled & bounded)
