"""What the error estimate of an extended horizontal LCP is measured against."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._forms.base import largest
from jaxcp._forms.piecewise import Piecewise
from jaxcp._linalg.derived import Mixture
from jaxcp._linalg.systems import Scaled
from jaxcp._verdict.estimated import (
    ESTIMATE_TOLERANCE,
    Estimate,
    Sizes,
    estimate_at,
    load_at,
    sizes_at,
)


@sizes_at.register
def _sizes(form: Piecewise, point: Array, f: Array) -> Sizes:
    size, (full, moving) = jnp.abs(form.pieces(point)), form.phases(point)
    peaks = jnp.where(moving, size, 0).max(axis=1, initial=0, keepdims=True)
    weights = jnp.stack([size, jnp.where(full, size, 0), jnp.where(moving, peaks, 0)])
    ones = jnp.ones_like(form.q)
    terms, held, reach = lax.map(lambda x: Mixture(form.matrices, x).magnitude(ones), weights)
    data = jnp.abs(form.q)
    return Sizes.of(terms + data, form.q, reach, largest(held + data), point)


@load_at.register
def _load(form: Piecewise, point: Array, f: Array) -> Array:
    return jnp.abs(form.q) + jnp.abs(form.matrices[0] @ form.pieces(point)[0])


def newton_step(form: Piecewise, point: Array, f: Array, units: Array) -> tuple[Array, Estimate]:
    """Newton's change in y, and from it the error of the point."""
    weights = jnp.where(form.phases(point)[1], 1 / units, 0)
    step = Scaled.of(Mixture(form.matrices, weights)).solve(-f, ESTIMATE_TOLERANCE)
    return step.x, Estimate(largest(weights * step.x[None]), step.is_resolved)


@estimate_at.register
def _estimate(form: Piecewise, point: Array, f: Array) -> Estimate:
    return newton_step(form, point, f, jnp.ones_like(form.tops))[1]


def keeps_proof(form: Piecewise, y: Array) -> Array:
    """Given that `y'(H_1 x + q) < 0` throughout the box, whether w and `x_2` cannot make it up."""
    first, *last = (H.transposed_product(y) for H in form.outer_matrices)
    beyond = [(each <= 0) | (form.widths[0] == jnp.inf) for each in last]
    return jnp.stack([first >= 0, *beyond]).all()
