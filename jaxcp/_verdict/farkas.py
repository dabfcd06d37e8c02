"""Check a proof that an affine box problem has no solution."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import finite_or_zero
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import largest
from jaxcp._forms.large import OperatorBox
from jaxcp._linalg.operators import Dense, Stored
from jaxcp._linalg.scaling import equilibrate
from jaxcp._verdict.tolerance import zero_tolerance


def proves_infeasible(form: AffineBox | OperatorBox, y: Array) -> Array:
    """Whether `y'(Mz + q) < 0` throughout the box, although every solution has `y'f >= 0`.

    A solution has `f_i >= 0` where there is no upper bound and `f_i <= 0` where there is no lower
    one, so only there may `y_i` be positive or negative. A slope `(M'y)_j` counts as zero only if
    it is within the rounding error of its own sum.
    """
    (lower, upper), eps = form.bounds, epsilon(y.dtype)
    signed = ((y <= 0) | jnp.isinf(upper)) & ((y >= 0) | jnp.isinf(lower))
    M = Dense(form.M) if isinstance(form, AffineBox) else form.M
    assert isinstance(M, Stored)
    slope, terms = M.transposed_product(y), M.transposed_magnitude(jnp.abs(y))
    # Among thousands of redundant rows, each also gets a part of the others' rounding.
    rounding = (4 * eps + (0 if M.is_dense else 256 * epsilon(jnp.float64))) * terms
    corner = jnp.where(slope > 0, upper, lower)
    capped = jnp.isfinite(corner) | (jnp.abs(slope) <= rounding)
    corner = jnp.where(jnp.isfinite(corner), corner, form.starting_point(None))
    doubt = eps**0.6 * (jnp.abs(form.q * y) + terms * jnp.abs(corner))
    # What rests on a rounded zero is no proof, since the check of a solution forgives it.
    scale = equilibrate(M.todense())[0] if M.is_dense else 1 / M.magnitude(lax.rsqrt(M.scale()))
    size = finite_or_zero(scale * jnp.abs(form.q))
    is_tiny = (size <= 1e-9 * largest(size)) & (M.magnitude(M.ones) > 0)
    doubt += jnp.abs(y) * zero_tolerance(form.q, jnp.where(is_tiny, jnp.inf, 0))
    return (signed & capped).all() & ((form.q * y + slope * corner + doubt).sum() < 0)
