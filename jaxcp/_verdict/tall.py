"""The full check of a variational inequality with too many rows to be assembled."""

import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import relative_tolerance
from jaxcp._forms.program import Program
from jaxcp._linalg.dense import magnitude_matvec, matvec
from jaxcp._verdict import pairs


def full_check(form: Program, point: Array) -> Array:
    """The rows with multipliers and the most violated ones get the usual check. The others must
    have no multiplier, and hold without a margin for rounding."""
    z, multipliers = jnp.split(point, [form.primal])
    values = matvec(form.G, z) + form.g
    violations = form.violations(values)
    allowed = relative_tolerance(z.dtype) * (magnitude_matvec(form.G, jnp.abs(z)) + jnp.abs(form.g))
    is_idle = (multipliers == 0) & ((violations <= 0) | (jnp.abs(values) <= allowed))
    rows = form.working_rows(~is_idle, violations)
    passes = pairs.full_check(form.restricted(rows).as_pairs(), point[form.positions_of(rows)])
    return passes & is_idle.at[rows].set(True).all()
