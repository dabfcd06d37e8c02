"""The rows of an extended horizontal LCP, its Newton correction, and its proof of infeasibility."""

import jax.numpy as jnp
from jax import Array

from jaxcp._forms.base import largest
from jaxcp._forms.piecewise import Piecewise
from jaxcp._linalg.derived import Mixture
from jaxcp._linalg.systems import Scaled
from jaxcp._verdict.base import ESTIMATE_TOLERANCE, Estimate
from jaxcp._verdict.rows import Rows, Slopes


def linearise(form: Piecewise, point: Array, f: Array) -> tuple[Rows, Slopes]:
    def product(x: Array) -> Array:
        pairs = zip(form.matrices, form.pieces(x), strict=True)
        return sum((H @ piece for H, piece in pairs), jnp.zeros_like(f))

    def magnitudes(x: Array) -> Array:
        pairs = zip(form.matrices, form.pieces(x), strict=True)
        return sum((H.magnitude(piece) for H, piece in pairs), jnp.zeros_like(f))

    moving = jnp.where(form.phases(point)[1].ravel(), point, 0)
    terms, held = magnitudes(jnp.abs(point)) + jnp.abs(form.q), magnitudes(jnp.abs(point - moving))
    rows = Rows.of(form.violation(point, f), f, terms, form.q, jnp.zeros(f.shape, bool), held)
    is_dense = all(H.is_dense for H in form.matrices)
    matrix = jnp.hstack([H.todense() for H in form.matrices]) if is_dense else product
    return rows, Slopes(matrix, magnitudes, moving)


def newton_step(form: Piecewise, point: Array, f: Array, units: Array) -> tuple[Array, Estimate]:
    """Newton's change in y, and from it the error of the point."""
    weights = jnp.where(form.phases(point)[1], 1 / units, 0)
    step = Scaled.of(Mixture(form.matrices, weights)).solve(-f, ESTIMATE_TOLERANCE)
    return step.x, Estimate(largest(weights * step.x[None]), step.is_resolved)


def keeps_proof(form: Piecewise, y: Array) -> Array:
    """Given that `y'(H_1 x + q) < 0` throughout the box, whether w and `x_2` cannot make it up."""
    first, *last = (H.transposed_product(y) for H in form.outer_matrices)
    beyond = [(each <= 0) | (form.widths[0] == jnp.inf) for each in last]
    return jnp.stack([first >= 0, *beyond]).all()
