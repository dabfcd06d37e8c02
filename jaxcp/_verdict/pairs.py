"""The verdict on complementary pairs of rows."""

import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import epsilon, relative_tolerance
from jaxcp._forms.base import largest
from jaxcp._forms.pairs import Pairs
from jaxcp._linalg.dense import matvec
from jaxcp._verdict.check import Check, screen
from jaxcp._verdict.sources import has_unexplained_row
from jaxcp._verdict.tolerance import (
    GROSS,
    is_anchored,
    is_off_by_noise,
    residue,
    rounding_allowance,
    within_tolerance,
)


@screen.register
def _screen(form: Pairs, point: Array, tol: Array | None) -> Check:
    values = form.values(point)
    if tol is None:
        solved = _holds(form, *_within_tolerance(form, point, values)).all()
        solved &= _is_credible(form, point)
        solved &= ~_has_unexplained_row(form, point, values, solved)
    else:
        solved = _holds(form, jnp.abs(values) <= tol, values >= -tol).all()
    check = Check.of(form.evaluate(point), largest(form.misfit(values)), solved)
    if tol is not None:
        return check
    rows = form.units.rows
    # One more step is cheap, and turns a narrow pass into full precision.
    margin = 8 * epsilon(point.dtype) * largest(rows * form.terms(point))
    return check._replace(settled=solved & (largest(form.misfit(rows * values)) <= margin))


def _holds(form: Pairs, vanishes: Array, signed: Array) -> Array:
    """An entry for each pair, inequality and equation."""
    first, second, _, equations = form.split(vanishes)
    first_sign, second_sign, inequalities, _ = form.split(signed)
    pairs = first_sign & second_sign & (first | second)
    return jnp.concatenate([pairs, inequalities, equations])


def _is_credible(form: Pairs, point: Array) -> Array:
    rows, terms = form.units.rows, form.terms(point)
    limit = GROSS * terms + residue(rows * form.c, jnp.full_like(rows, jnp.inf)) / rows

    def is_off(point: Array) -> Array:
        values = form.values(point)
        return ~_holds(form, jnp.abs(values) <= limit, values >= -limit)

    first, second, *others = form.split(is_anchored(rows * form.c, rows * terms))
    anchored = jnp.concatenate([first | second, *others])
    return is_off_by_noise(is_off, point, _greatest(form, point), anchored)


def _has_unexplained_row(form: Pairs, point: Array, values: Array, wanted: Array) -> Array:
    rows, terms = form.units.rows, form.terms(point)
    binding = wanted & (values <= relative_tolerance(values.dtype) * terms + _noise(form, point))
    return has_unexplained_row(
        lambda sizes: rows * matvec(jnp.abs(form.K), sizes),
        rows * form.c,
        jnp.abs(point),
        point != 0,
        rows * values,
        jnp.where(binding, rows * terms, 0),
    )


def _greatest(form: Pairs, point: Array) -> Array:
    """For each unknown, and in its units, the largest of those whose rounding can reach it."""
    columns = form.units.columns
    v = point / columns
    return columns * jnp.where(form.is_primal(), largest(v[: form.primal]), largest(v))


def _noise(form: Pairs, point: Array) -> Array:
    """What rounding in the unknowns leaves in each row; see `rounding_allowance`."""
    reach = jnp.where(form.bare, 0, matvec(jnp.abs(form.K), _greatest(form, point)))
    return rounding_allowance(form.units.rows * form.c, reach)


def _within_tolerance(form: Pairs, point: Array, values: Array) -> tuple[Array, Array]:
    """For each row, whether it counts as zero and whether it counts as nonnegative."""
    rows, terms, noise = form.units.rows, form.terms(point), _noise(form, point)
    # Rows with room to spare say nothing of how large a solution may be.
    slack = values > relative_tolerance(values.dtype) * terms + noise
    level = jnp.maximum(largest(jnp.where(slack, 0, rows * form.c)), 1)
    # Without constants, every multiple of a solution is one.
    data = jnp.where(form.c.any(), jnp.maximum(level / rows, jnp.abs(form.c)), jnp.inf)
    return (
        within_tolerance(jnp.abs(values), terms, data, noise),
        within_tolerance(jnp.maximum(-values, 0), terms, data, noise),
    )
