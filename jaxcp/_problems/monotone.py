"""A parametrisation that keeps a learned matrix strongly monotone."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcp._base.inputs import floating_arrays, shape_error
from jaxcp._base.precision import epsilon
from jaxcp._linalg.dense import matmul


def monotone_matrix(weights: ArrayLike, margin: ArrayLike = 0.1) -> Array:
    """A matrix M with `x'Mx >= margin x'x` for every x, whatever the weights.

    An `LCP` with such an M has exactly one solution for every q and all bounds, and that solution
    moves at most `1 / margin` times as far as q. `M = margin I + LL' + U - U'`, where L is the
    lower triangle of `weights` and U the rest, so every such matrix can be reached.

    Args:
        weights: Any values, of shape (..., n, n). The identity is a good start; zero is not, since
            `LL'` has no gradient there.
        margin: A positive scalar.
    """
    arrays = floating_arrays(weights=weights, margin=margin)
    square, least = arrays["weights"], arrays["margin"]
    if square.ndim < 2 or square.shape[-1] != square.shape[-2]:
        raise shape_error("weights", square.shape, "a square matrix (..., n, n)")
    if least.ndim:
        raise shape_error("margin", least.shape, "a scalar")
    if isinstance(least, np.ndarray) and not 0 < least < np.inf:
        raise ValueError(f"margin must be positive and finite, but is {margin}")
    L, U = jnp.tril(square), jnp.triu(square, 1)
    symmetric, skew = matmul(L, L.mT), U - U.mT
    # With large weights, rounding the sum would otherwise eat the margin.
    rounding = 2 * epsilon(L.dtype) * (jnp.abs(symmetric) + jnp.abs(skew)).sum(-1, keepdims=True)
    on_diagonal = jnp.broadcast_to(jnp.eye(L.shape[-1], dtype=bool), L.shape)
    return symmetric + skew + jnp.where(on_diagonal, least + lax.stop_gradient(rounding), 0)
