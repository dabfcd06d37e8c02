"""The checks of a nonlinear box problem: those of its linearisation, and of f's values nearby.

Beside a pole or a cusp the terms of the linearisation are huge, so they excuse no violation that is
visible beside the values which the row takes elsewhere.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.noise import noise
from jaxcp._base.precision import data_tolerance, epsilon, relative_tolerance
from jaxcp._base.pytree import finite_or_zero
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import largest
from jaxcp._forms.box import Box
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._linalg.operators import Operator
from jaxcp._verdict import affine
from jaxcp._verdict.asymptotes import is_on_asymptote, may_be_on_asymptote
from jaxcp._verdict.base import Check
from jaxcp._verdict.rows import Rows, Slopes, full_check_rows, greatest_unknown, quick_check_rows
from jaxcp._verdict.tolerance import is_slack


def linearise(form: Box, z: Array, f: Array, jacobian: Array | Operator) -> tuple[Rows, Slopes]:
    slopes = Slopes.of(jacobian, jnp.where(form.is_free(z), z, 0), is_affine=False)
    violation = form.violation(z, f)
    if not form.is_orthant:
        f = jnp.where(jnp.equal(*form.bounds), 0, f)
    terms = finite_or_zero(slopes.magnitudes(jnp.abs(slopes.moving)))
    offsets = finite_or_zero(f - slopes.product(slopes.moving))
    offsets = jnp.where(jnp.abs(offsets) > relative_tolerance(z.dtype) * terms, offsets, 0)
    slack, held = is_slack(violation, f, terms), None
    terms += jnp.abs(offsets)
    if not form.is_orthant:
        held = finite_or_zero(slopes.magnitudes(jnp.abs(z - slopes.moving)))
        held = jnp.maximum(held - jnp.abs(offsets), 0)
        terms += held
    return Rows.of(violation, f, terms, offsets, slack, held), slopes


def quick_check(form: NonlinearBox, z: Array, tol: Array | None) -> Check:
    if tol is not None:
        return affine.check_absolute(form, z, form.evaluate(z), tol)
    start = form.interior(Box.starting_point(form, form.origin))
    # One batched call, since each call site of f is compiled anew.
    samples = jax.vmap(form.evaluate)(jnp.stack([z, start, form.project(z / 2)]))
    f, values = samples[0], jnp.abs(finite_or_zero(samples[1:])).max(axis=0)
    rows, _ = linearise(form, z, f, finite_or_zero(form.jacobian(z)))
    values = jnp.where(rows.constants > 0, values, values.max(initial=0))
    check = _quick_check(form, z, f, rows, data_tolerance(z.dtype) * values)
    suspects = may_be_on_asymptote(form, start, z, f, rows.terms, jnp.abs(samples[1]))
    return check._replace(certain=check.certain & ~suspects.any())


def check_linearised(
    form: Box, z: Array, f: Array, jacobian: Array, at_start: Array, tol: Array | None
) -> Check:
    """For a method that has f and its Jacobian at z, and f at its start."""
    if isinstance(form, AffineBox):
        return affine.quick_check(form, z, tol)
    if tol is not None:
        return affine.check_absolute(form, z, f, tol)
    assert isinstance(form, NonlinearBox)
    (rows, slopes), eps = linearise(form, z, f, jacobian), epsilon(z.dtype)
    level = data_tolerance(z.dtype) * largest(finite_or_zero(at_start))
    check = _quick_check(form, z, f, rows, level + 16 * eps * rows.terms)
    # A point that has diverged does not count as solved, so the method goes on.
    data = jnp.maximum(rows.constants, slopes.magnitudes(jnp.abs(form.origin)))
    is_bounded = eps * largest(rows.terms) <= level + data_tolerance(z.dtype) * largest(data)
    solved, settled = check.solved & is_bounded, check.settled & is_bounded
    return check._replace(solved=solved, settled=settled, certain=jnp.array(False))


def _quick_check(form: Box, z: Array, f: Array, rows: Rows, ceiling: Array) -> Check:
    residual = largest(form.natural_residual(z, f))
    return quick_check_rows(rows._replace(ceiling=ceiling), f, residual, jnp.zeros_like(f))


def full_check(form: NonlinearBox, z: Array) -> Array:
    f, jacobian = form.evaluate(z), finite_or_zero(form.jacobian(z))
    rows, slopes = linearise(form, z, f, jacobian)
    rows, hidden, _ = compare_nearby(form, z, f, rows, slopes)
    return full_check_rows(rows, slopes, greatest_unknown(jacobian, slopes.moving), hidden)


def compare_nearby(
    form: NonlinearBox, z: Array, f: Array, rows: Rows, slopes: Slopes
) -> tuple[Rows, Array, Array]:
    """The rows as f's values elsewhere correct them, the rounding error that is hidden inside f,
    and the size of f's data."""
    start, eps = Box.starting_point(form, form.origin), epsilon(z.dtype)
    unit = jnp.minimum(1, jnp.maximum(largest(z), largest(start)))
    spread = jnp.where(form.is_free(z), 0.3 + 0.6 * noise(len(z), 0, z.dtype), 0)
    is_tiny = jnp.abs(z) <= 8 * eps / data_tolerance(z.dtype) * unit
    points = [start, z / 2, z + spread * jnp.maximum(jnp.abs(z), unit), form.zeros]
    points += [jnp.where(is_tiny, 0, z), z + 8 * eps * unit * spread]
    inside = jax.vmap(form.project)(jnp.stack(points))
    *samples, cleaned, nudged = jax.lax.map(form.evaluate, inside)
    at_start, halfway, beside, at_zero = (jnp.abs(finite_or_zero(x)) for x in samples)

    # Near a root at zero, cancellation inside f shows as a departure from the linearisation.
    hidden = 8 * eps * unit * finite_or_zero(slopes.magnitudes(jnp.sign(spread)))
    is_noisy = jnp.abs(nudged - f - slopes.product(inside[-1] - z)) > 1e-4 * hidden
    # Tiny unknowns are no noise if f has a pole where they vanish.
    hidden = jnp.where(is_noisy & jnp.isfinite(cleaned).all(), hidden, 0)
    nearby = jnp.maximum(halfway, beside)
    hidden = jnp.minimum(hidden, 30 * relative_tolerance(z.dtype) * nearby)

    is_binding = rows.terms > 0
    level, fallback = (largest(jnp.where(is_binding, x, 0)) for x in (at_zero, halfway))
    level = jnp.where(level > 0, level, fallback)
    if form.rounding:
        hidden += form.rounding * jnp.minimum(2 * rows.terms, 8 * level)

    # Far out on a ray, rounding loses the constants that f shows at zero.
    restored = jnp.minimum(at_zero, rows.terms)
    constants = jnp.where(rows.constants == 0, restored, rows.constants)
    ceiling = data_tolerance(z.dtype) * jnp.maximum(at_start, nearby)
    ceiling = jnp.where(is_on_asymptote(form, start, z, f, rows.terms), -1, ceiling)
    return rows._replace(constants=constants, ceiling=ceiling), hidden, level


def is_local_minimum(form: Box, z: Array, residual: Array, gradient: Array) -> Array:
    """Whether z is a stationary point of `|residual|^2 / 2` in the box, and no solution.

    The residual and its gradient are in equilibrated units.
    """
    size, (lower, upper) = jnp.linalg.norm(residual), form.bounds
    is_blocked = ((z <= lower) & (gradient >= 0)) | ((z >= upper) & (gradient <= 0))
    slope = jnp.linalg.norm(jnp.where(is_blocked, 0, gradient))
    return (slope <= 0.01 * size) & (size > epsilon(z.dtype) ** 0.5) & jnp.isfinite(size)
