"""Tell, by products alone, a solution from a point so far out on a ray that f's constants are lost.

Where `Jz` nearly vanishes, the terms of a row grow with z and their sum does not, so any violation
ends up small beside them. The value of f nearest to zero, which is q if f is affine, depends on
neither z nor the start, and shows what has been lost.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import data_tolerance, epsilon, relative_tolerance
from jaxcp._forms.base import largest
from jaxcp._forms.box import Box
from jaxcp._verdict.tolerance import ceiling, is_slack

_LOST = 0.02  # a constant is of no use once the rounding error of its row is this share of it


def is_lost_on_a_ray(
    form: Box,
    z: Array,
    f: Array,
    constant: Array,
    terms: Array,
    share: float,
) -> Array:
    """`constant` and `terms` are those of the linearisation at z, and the rounding error of the
    terms may reach `share` of the data."""
    violation, rounding = form.violation(z, f), epsilon(z.dtype) * terms
    binding = ~is_slack(violation, f, terms)
    constant = jnp.where(binding, jnp.abs(constant), 0)
    suspects = binding & (relative_tolerance(z.dtype) * terms > data_tolerance(z.dtype) * constant)

    def compare_with_zero() -> Array:
        at_zero = jnp.abs(form.evaluate(form.project(form.zeros)))
        defined = jnp.isfinite(at_zero)
        at_zero = jnp.where(defined & binding, at_zero, 0)
        data = jnp.maximum(largest(jnp.where(defined, at_zero, constant)), constant)
        # Where f vanishes at zero, a whole ray may solve the problem.
        swamped = at_zero.any() & defined & (rounding > share * largest(data))
        # The constant of a nonlinear row may grow with z, so it cannot vouch for another row's.
        lost = (violation > ceiling(data, terms)) | (rounding > max(share, _LOST) * data)
        return (suspects & (swamped | (lost & (at_zero > 0)))).any()

    return lax.cond(suspects.any(), compare_with_zero, lambda: jnp.array(False))
