"""The one way in which a running program calls Python: for NumPy code, or for more JAX code."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NoReturn

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxlib import xla_client

from jaxcp._xla.target import DEFERRING_CPU, target

_objects: dict[int, Any] = {}
_numbers = itertools.count(1)


def call_host(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`function` of NumPy views of the arguments, which it must not keep.

    It returns arrays with the shapes and dtypes of `like`. Derivatives must not reach it. Programs
    compare by it, so it should be a module's function or a `partial` of one.
    """
    leaves, inputs = jax.tree.flatten(arguments)
    examples, outputs = jax.tree.flatten(like)
    flat, types = partial(_on_leaves, function, inputs), tuple(map(jax.typeof, examples))
    return jax.tree.unflatten(outputs, _call.bind(*leaves, function=flat, types=types))


def call_numpy(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`call_host` with every float in float64. As in JAX, overflow and NaN raise no warning."""
    return call_host(partial(_in_float64, function), like, *arguments)


def call_jax(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`call_host` for a function that runs JAX programs, which compile at its first call."""
    is_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    return call_host(partial(_on_callback_device, function, is_x64), like, *arguments)


@cache
def callback_device() -> Any:
    """A CPU with no queue. On JAX's own, a callback would wait behind the program that made it."""
    client: Any = xla_client.make_cpu_client(asynchronous=False, num_devices=1)
    return client.devices()[0]


@contextlib.contextmanager
def registered(value: Any) -> Iterator[np.int32]:
    """A handle that a program can carry, and with which its callbacks `look_up` the value."""
    handle = next(_numbers) % 2**31
    _objects[handle] = value
    try:
        yield np.int32(handle)
    finally:
        del _objects[handle]


def look_up(handle: Any) -> Any:
    """None once the block that registered it has ended."""
    return _objects.get(int(handle))


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Raises `KeyboardInterrupt` for one that reached a callback, which XLA reports as text."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise


def _on_leaves(function: Callable[..., Any], structure: Any, *leaves: np.ndarray) -> list[Any]:
    return jax.tree.leaves(function(*structure.unflatten(leaves)))


def _in_float64(function: Callable[..., Any], *arguments: Any) -> Any:
    def widened(x: np.ndarray) -> np.ndarray:
        return np.asarray(x, np.float64) if x.dtype.kind == "f" else x

    return function(*jax.tree.map(widened, arguments))


def _on_callback_device(function: Callable[..., Any], is_x64: bool, *arguments: Any) -> Any:
    # The callback's thread may have none of the caller's settings, or all of them.
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    with (
        jax.enable_x64(is_x64),
        jax.default_device(callback_device()),
        jax.set_mesh(None) if has_mesh else contextlib.nullcontext(),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        target(DEFERRING_CPU),
    ):
        return function(*arguments)


class _Callback:
    def __init__(self, function: Callable[..., list[Any]], types: tuple[Any, ...]) -> None:
        self.function, self.types = function, types

    def __call__(self, *operands: np.ndarray) -> tuple[np.ndarray, ...]:
        with np.errstate(all="ignore"):
            results = zip(self.function(*operands), self.types, strict=True)
            return tuple(np.asarray(x, like.dtype).reshape(like.shape) for x, like in results)

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "this program calls back into jaxcp, and so cannot be serialised. Pass precompile=True "
            "to solve. If it factors a sparse matrix, use jax.export instead."
        )


def _lower(context: Any, *operands: Any, function: Callable[..., Any], types: Any) -> Any:
    # `jax.pure_callback` copies its operands through JAX's queue, where it can wait for ever.
    callback, avals = _Callback(function, types), (context.avals_in, context.avals_out)
    results, _, _ = mlir.emit_python_callback(
        context, callback, None, operands, *avals, has_side_effect=False, returns_token=False
    )
    # JAX's wrapper narrows 64-bit results unless the callback's own thread has 64-bit mode on.
    context.module_context.host_callbacks[-1] = callback
    return results


def _run(*operands: Array, function: Callable[..., Any], types: Any) -> list[Array]:
    return jax.device_put(list(_Callback(function, types)(*map(np.asarray, operands))))


def _in_turn(operands: Any, axes: Any, **parameters: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)

    def one(i: Array) -> list[Array]:
        pairs = zip(operands, axes, strict=True)
        own = (x if a is None else lax.dynamic_index_in_dim(x, i, a, False) for x, a in pairs)
        return _call.bind(*own, **parameters)

    results = lax.map(one, lax.iota(np.int32, size))
    return results, [0] * len(results)


_call = Primitive("jaxcp_call_host")
_call.multiple_results = True
_call.def_impl(_run)
_call.def_abstract_eval(lambda *operands, function, types: types)
batching.primitive_batchers[_call] = _in_turn
mlir.register_lowering(_call, _lower, cacheable=False)
