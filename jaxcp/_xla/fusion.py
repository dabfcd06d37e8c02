"""Keep XLA's CPU compiler from making an elimination step slow."""

import importlib
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._xla.native import _IS_NEW_XLA, _is_available

Tree = TypeVar("Tree")

_WIDENED_LENGTHS, _WIDTH = range(16, 44), 48
_barrier = jax.jit(lax.optimization_barrier)


def computed_first(values: Tree) -> Tree:
    """The values, stored before anything uses them.

    If the read of a pivot row is fused into the update of its matrix, the update cannot work in
    place. JAX 0.10 removes barriers before it fuses, but leaves alone a call that it cannot inline.
    """
    if _is_old_cpu():
        metadata = importlib.import_module("jax.experimental.xla_metadata")  # may not last
        return metadata.set_xla_metadata(_barrier(values), inlineable="false")
    return lax.optimization_barrier(values)


def widened(matrix: Array) -> Array:
    """The matrix with zero columns added, where `vectorisable` has no effect.

    On JAX 0.10 a loop over a row is vectorised only if it is too long to unroll.
    """
    if _is_old_cpu() and matrix.shape[1] in _WIDENED_LENGTHS:
        return jnp.pad(matrix, ((0, 0), (0, _WIDTH - matrix.shape[1])))
    return matrix


def _is_old_cpu() -> bool:
    return not _IS_NEW_XLA and _is_available()
