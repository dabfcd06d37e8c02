"""Keep XLA from fusing operations where that slows the program or its compilation."""

import importlib
from typing import TypeVar

import jax
from jax import lax

from jaxcp._xla.native import _IS_NEW_XLA, _is_available
from jaxcp._xla.target import on_cpu

Tree = TypeVar("Tree")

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


def computed_once(values: Tree) -> Tree:
    """The values, which a GPU would otherwise compute again in each kernel that reads them."""
    return values if on_cpu() else jax.tree.map(lax.optimization_barrier, values)


def _is_old_cpu() -> bool:
    return not _IS_NEW_XLA and _is_available()
