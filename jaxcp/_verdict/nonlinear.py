"""The verdict on a dense nonlinear box problem: that on its linearisation, with f's own values
as the measure of the data, since a pole or a diverging point inflates the linearisation."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import data_tolerance, epsilon, relative_tolerance
from jaxcp._base.pytree import finite_or_zero
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import largest
from jaxcp._forms.box import Box
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._linalg.dense import magnitude_matvec, matvec
from jaxcp._verdict import affine
from jaxcp._verdict.asymptotes import has_faded, may_have_faded
from jaxcp._verdict.base import Check
from jaxcp._verdict.rows import Rows, Slopes, full_check_rows, greatest_unknown, quick_check_rows
from jaxcp._verdict.tolerance import binding_level, ceiling, is_slack


def quick_check(form: NonlinearBox, z: Array, tol: Array | None) -> Check:
    f = form.evaluate(z)
    if tol is not None:
        return affine.check_absolute(form, z, f, tol)
    start = form.interior(Box.starting_point(form, form.origin))
    samples = _sample(form, start, z / 2)
    rows = _rows(form, z, f, finite_or_zero(form.jacobian(z)), finite_or_zero(samples).max(axis=0))
    check = quick_check_rows(rows, f, largest(form.natural_residual(z, f)), jnp.zeros_like(f))
    suspects = may_have_faded(form, start, z, f, rows.terms, samples[0])
    return check._replace(certain=check.certain & ~suspects.any())


def check_linearised(
    form: Box, z: Array, f: Array, jacobian: Array, at_start: Array, tol: Array | None
) -> Check:
    """For a method that has f and its Jacobian at z, and f at its start. It is never certain."""
    if isinstance(form, AffineBox):
        return affine.quick_check(form, z, tol)
    assert isinstance(form, NonlinearBox)
    if tol is not None:
        return affine.check_absolute(form, z, f, tol)
    rows = _rows(form, z, f, jacobian, jnp.abs(finite_or_zero(at_start)))
    check = quick_check_rows(rows, f, largest(form.natural_residual(z, f)), jnp.zeros_like(f))
    return check._replace(certain=jnp.array(False))


def full_check(form: NonlinearBox, z: Array) -> Array:
    f, jacobian, free = form.evaluate(z), finite_or_zero(form.jacobian(z)), form.is_free(z)
    start, moving = Box.starting_point(form, form.origin), jnp.where(free, z, 0)
    unit = jnp.minimum(1, jnp.maximum(largest(z), largest(start)))
    nearby = z + unit * jnp.linspace(0.3, 0.9, len(z), dtype=z.dtype)
    is_faint = jnp.abs(z) <= 8 * epsilon(z.dtype) / data_tolerance(z.dtype) * unit
    samples = _sample(form, start, z / 2, nearby, form.zeros, jnp.where(is_faint, 0, z))
    at_start, halfway, beside, at_zero, _ = finite_or_zero(samples)
    rows = _rows(form, z, f, jacobian, jnp.maximum(at_start, halfway), beside)
    # Far out on a ray, rounding loses the constants that f shows at zero.
    lost = (rows.terms > 0) & (rows.constants == 0)
    rows = rows._replace(
        constants=jnp.where(lost, jnp.minimum(at_zero, rows.terms), rows.constants)
    )
    magnitudes = partial(magnitude_matvec, jacobian)
    # Cancellation inside f is invisible, so a root near zero needs an absolute margin.
    hidden = 8 * epsilon(z.dtype) * unit * magnitudes(free.astype(z.dtype))
    # Faint unknowns are no noise if f has a pole where they vanish.
    hidden = jnp.where(jnp.isfinite(samples[-1]).all(), hidden, 0)
    # A steep slope would make any margin huge, so the row's own values limit it.
    most = 30 * relative_tolerance(z.dtype) * jnp.maximum(halfway, beside)
    slopes = Slopes(jacobian, magnitudes, moving, rows.terms > 0)
    passes = full_check_rows(rows, slopes, greatest_unknown(jacobian, moving), hidden, most)
    return passes & ~has_faded(form, start, z, f, rows.terms)


def _sample(form: NonlinearBox, *points: Array) -> Array:
    values = jax.vmap(lambda z: form.evaluate(form.project(z)))(jnp.stack(points))
    return jnp.abs(values)


def _rows(
    form: NonlinearBox, z: Array, f: Array, jacobian: Array, values: Array, more: Array | float = 0
) -> Rows:
    """`values` are those of f at other points, and `more` others that only raise the ceiling."""
    violation, moving = form.violation(z, f), jnp.where(form.is_free(z), z, 0)
    terms, constants = magnitude_matvec(jacobian, jnp.abs(moving)), f - matvec(jacobian, moving)
    slack = is_slack(violation, f, terms)
    level = binding_level(jnp.maximum(values, jnp.minimum(jnp.abs(constants), 1)), slack)
    constants = jnp.abs(constants)
    constants = jnp.where(constants > relative_tolerance(z.dtype) * terms, constants, 0)
    if not form.is_orthant:
        constants = jnp.maximum(constants, magnitude_matvec(jacobian, jnp.abs(z - moving)))
    most = ceiling(
        binding_level(jnp.maximum(values, more), slack), largest(jnp.where(slack, 0, terms))
    )
    rows = Rows.of(violation, f, terms + constants, constants, slack)
    return rows._replace(level=level, ceiling=most)
