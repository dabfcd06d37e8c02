"""The verdict on complementary pairs of rows."""

import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import epsilon, relative_tolerance
from jaxcp._forms.base import largest
from jaxcp._forms.pairs import Pairs
from jaxcp._linalg.dense import magnitude_matvec, matvec
from jaxcp._verdict.base import Check
from jaxcp._verdict.rows import VISIBLE, Rows, Slopes, full_check_rows, quick_check_rows
from jaxcp._verdict.tolerance import rounding_allowance, significant


def quick_check(form: Pairs, point: Array, tol: Array | None) -> Check:
    values, f = form.values(point), form.evaluate(point)
    residual = largest(form.misfit(values))
    if tol is not None:
        return Check.of(f, residual, residual <= tol)
    rows, noise = _rows(form, point)
    check = quick_check_rows(rows, f, residual, noise)
    # One more step is cheap, and turns a narrow pass into full precision.
    eps = epsilon(point.dtype)
    sharp = (rows.violation <= 16 * eps * rows.terms + eps**1.5 * largest(rows.terms)).all()
    return check._replace(settled=check.solved & sharp)


def full_check(form: Pairs, point: Array) -> Array:
    rows, matrix = _rows(form, point)[0], form.units.rows[:, None] * form.K

    def magnitudes(sizes: Array) -> Array:
        return jnp.where(form.bare, 0, magnitude_matvec(matrix, sizes))

    slopes = Slopes(matrix, magnitudes, point, rows.terms > 0)
    return full_check_rows(rows, slopes, _greatest(form, point))


def _greatest(form: Pairs, point: Array) -> Array:
    """Rounding in a multiplier does not reach the user's unknowns."""
    v = point / form.units.columns
    return form.units.columns * jnp.where(form.is_primal(), largest(v[: form.primal]), largest(v))


def _rows(form: Pairs, point: Array) -> tuple[Rows, Array]:
    """In balanced units, with the noise that rounding in the unknowns leaves in each row."""
    values, terms = (form.units.rows * x for x in (form.values(point), form.terms(point)))
    constants = form.units.rows * jnp.abs(form.c)
    reach = form.units.rows * magnitude_matvec(form.K, _greatest(form, point))
    noise = rounding_allowance(constants, jnp.where(form.bare, 0, reach))
    room = values - relative_tolerance(values.dtype) * terms - noise
    first, second, inequalities, equations = form.split(room)
    never = jnp.zeros(inequalities.shape, bool)
    vanishes = jnp.concatenate(
        [first <= second, first > second, never, jnp.ones_like(equations, bool)]
    )
    violation = jnp.where(vanishes, jnp.abs(values), jnp.maximum(-values, 0))
    rows = Rows.of(violation, values, terms, constants, (room > 0) & ~vanishes)
    # Without constants, every multiple of a solution is one.
    level = jnp.where(form.c.any(), jnp.maximum(largest(rows.constants), 1), jnp.inf)
    level = jnp.maximum(level, form.units.rows * _force(form, point))
    # Steps on the active rows can meet one that has a constant, however large other unknowns are.
    # So only the rounding of its own sum excuses a visible share of that constant.
    own = VISIBLE * constants + 32 * epsilon(terms.dtype) * terms
    own = jnp.minimum(own, relative_tolerance(terms.dtype) * terms)
    ceiling = jnp.where(significant(constants) > 0, own, jnp.inf)
    return rows._replace(level=level, ceiling=ceiling), noise


def _force(form: Pairs, point: Array) -> Array | float:
    """In the rows with multipliers, the largest force that those must balance. It is data to
    them, as a bound is, since the constraints may hold the user's unknowns against it."""
    own, others = jnp.split(form.K, [form.primal], axis=1)
    if not others.size:
        return 0.0
    balances = (others != 0).any(axis=1)
    return jnp.where(
        balances, largest(jnp.where(balances, matvec(own, point[: form.primal]), 0)), 0
    )
