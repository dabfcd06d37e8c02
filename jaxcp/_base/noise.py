"""Repeatable pseudo-random numbers for restarts, far cheaper to compile than `jax.random`."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def noise(length: int, seed: Array | int, dtype: Any) -> Array:
    """Numbers spread evenly over (0, 1)."""
    offset = jnp.asarray(seed).astype(jnp.uint32) * jnp.uint32(0x9E3779B1)
    bits = jnp.arange(1, length + 1, dtype=jnp.uint32) + offset
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(0x2C1B3C6D)
    return ((bits >> 9).astype(dtype) + 0.5) / 2**23
