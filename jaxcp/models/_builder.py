"""Input handling that the builders share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._base.inputs import AnyArray, on_device, shape_error


def spread(name: str, array: AnyArray, shape: tuple[int, ...]) -> Array:
    """The array in `shape`, from a scalar or from that very shape: nothing is broadcast by luck."""
    if array.shape not in ((), shape):
        raise shape_error(name, array.shape, f"a scalar or {shape}")
    xp: Any = np if isinstance(array, np.ndarray) else jnp
    return on_device(xp.broadcast_to(array, shape))


def slope_matrix(name: str, array: AnyArray, size: int) -> Array:
    """A square matrix of slopes, from one or from its diagonal."""
    if array.shape == (size, size):
        return on_device(array)
    if array.shape not in ((), (size,)):
        raise shape_error(name, array.shape, f"a scalar, ({size},) or ({size}, {size})")
    return jnp.diag(spread(name, array, (size,)))
