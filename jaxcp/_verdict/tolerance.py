"""Measures of size for the rule in `rows.py`."""

import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import epsilon, relative_tolerance


def is_slack(violation: Array, f: Array, terms: Array) -> Array:
    """Which rows press their unknown on its bound, by more than the tolerance."""
    return (violation == 0) & (jnp.abs(f) > relative_tolerance(f.dtype) * terms)


def rounding_allowance(constant: Array, reach: Array) -> Array:
    """The noise that rounding in the unknowns leaves in each row.

    `reach` is the row's sum of coefficients over the computed unknowns, times the largest of
    those. A row with no constant term may consist of nothing but such noise. Other rows have a
    scale of their own. They get the margin of float64 at most, and none from unknowns that dwarf
    the data, as the multipliers of nearly dependent constraints do.
    """
    explained = jnp.minimum(reach, 32 * jnp.max(jnp.abs(constant), initial=0))
    return 32 * jnp.where(
        _is_negligible(constant), epsilon(reach.dtype) * reach, epsilon(jnp.float64) * explained
    )


def zero_tolerance(constant: Array, reach: Array) -> Array:
    """The margin for each constant term that is a rounded zero, and zero for the others.

    Data such as `0.1 + 0.2 - 0.3` can make a degenerate row impossible to meet exactly. It must be
    negligible beside the other constants and beside `reach`, the most that the row's terms can be.
    """
    size = jnp.abs(constant)
    return jnp.where(_is_negligible(constant) & (size <= 1e-13 * reach), 4 * size, 0)


def significant(constant: Array) -> Array:
    """The magnitudes of the constants, with zero for those that may be rounded zeros."""
    return jnp.where(_is_negligible(constant), 0, jnp.abs(constant))


def _is_negligible(constant: Array) -> Array:
    return jnp.abs(constant) <= 1e-12 * jnp.max(jnp.abs(constant), initial=0)
