"""A user's function that is compiled on its own, and that solvers call through the host.

Outside `jit` that compiles it once for its value and once for its Jacobian, and a solver's program
serves every function of the same size.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._base.pytree import Node
from jaxcp._xla.compiling import compiled
from jaxcp._xla.function import Function
from jaxcp._xla.host import call_jax, callback_device, look_up, registered


class HostFunction(Node):
    """Has the methods of a `Function` from vectors to vectors, but no derivative."""

    handle: Array
    is_finite: Array

    def __init__(self, handle: Any, is_finite: Any) -> None:
        self._assign(handle=handle, is_finite=is_finite)

    def __call__(self, x: Array) -> Array:
        return call_jax(_value, x, self.handle, x)

    def jacobian(self, x: Array) -> Array:
        return call_jax(_jacobian, jax.ShapeDtypeStruct(2 * x.shape, x.dtype), self.handle, x)

    def has_finite_data(self) -> Array:
        return self.is_finite


@contextlib.contextmanager
def on_host(function: Function) -> Iterator[HostFunction]:
    """The function's data must be known. Programs that call it must end within the block."""
    data = list(map(np.asarray, function.data))
    is_finite = all(np.isfinite(x).all() for x in data if jnp.issubdtype(x.dtype, jnp.inexact))
    with registered(function._replace(data=jax.device_put(data, callback_device()))) as handle:
        yield HostFunction(handle, np.bool_(is_finite))


def _value(handle: np.ndarray, x: np.ndarray) -> Array:
    return _apply(Function.__call__, look_up(handle), x)


def _jacobian(handle: np.ndarray, x: np.ndarray) -> Array:
    return _apply(Function.jacobian, look_up(handle), x)


@compiled
def _apply(method: Any, function: Function, x: Array) -> Array:
    return method(function, x)
