"""The verdict on complementary pairs of rows."""

import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import epsilon, relative_tolerance
from jaxcp._forms.base import largest
from jaxcp._forms.pairs import Pairs
from jaxcp._linalg.dense import magnitude_matvec
from jaxcp._verdict.base import Check
from jaxcp._verdict.rows import Rows, Slopes, full_check_rows, quick_check_rows
from jaxcp._verdict.tolerance import rounding_allowance


def quick_check(form: Pairs, point: Array, tol: Array | None) -> Check:
    values, f = form.values(point), form.evaluate(point)
    residual = largest(form.natural_residual(values))
    if tol is not None:
        return Check.of(f, residual, residual <= tol)
    rows, noise = _rows(form, point)
    check = quick_check_rows(rows, f, residual, noise)
    # One more step is cheap, and turns a narrow pass into full precision.
    eps, terms = epsilon(point.dtype), form.units.rows * rows.terms
    sharp = form.units.rows * rows.violation <= 16 * eps * terms + eps**1.5 * largest(terms)
    return check._replace(settled=check.solved & sharp.all())


def full_check(form: Pairs, point: Array) -> Array:
    def magnitudes(sizes: Array) -> Array:
        return jnp.where(form.singletons, 0, magnitude_matvec(form.K, sizes))

    slopes = Slopes(form.K, magnitudes, point)
    return full_check_rows(_rows(form, point)[0], slopes, _greatest(form, point))


def _greatest(form: Pairs, point: Array) -> Array:
    """Rounding in a multiplier does not reach the user's unknowns."""
    v = point / form.units.columns
    return form.units.columns * jnp.where(form.is_primal(), largest(v[: form.primal]), largest(v))


def _rows(form: Pairs, point: Array) -> tuple[Rows, Array]:
    """The rows, and the noise that rounding in the unknowns leaves in each."""
    values, terms, scale = form.values(point), form.terms(point), form.units.rows
    reach = jnp.where(form.singletons, 0, magnitude_matvec(form.K, _greatest(form, point)))
    noise = rounding_allowance(scale * form.c, scale * reach) / scale
    room = scale * (values - relative_tolerance(values.dtype) * terms - noise)
    first, second, inequalities, equations = form.split(room)
    never = jnp.zeros(inequalities.shape, bool)
    vanishes = jnp.concatenate(
        [first <= second, first > second, never, jnp.ones_like(equations, bool)]
    )
    violation = jnp.where(vanishes, jnp.abs(values), jnp.maximum(-values, 0))
    return Rows.of(violation, values, terms, form.c, (room > 0) & ~vanishes), noise
