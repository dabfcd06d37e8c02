"""Turn data as people hold it into arrays of one floating dtype, or say what is wrong with it."""

import contextlib
import os
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxcp._base.labels import is_table
from jaxcp._base.pytree import is_concrete

AnyArray = Any
"""A NumPy array, a JAX array or a tracer."""

_ALIGNMENT = 64  # bytes
_DENSE_COPIES = 4  # the matrix, and the working copies that a factorisation needs


class TooLargeError(MemoryError, ValueError):
    """A dense problem that cannot fit in this machine's memory."""


def as_array(name: str, value: Any) -> AnyArray:
    """A real numeric array in its own precision. Python numbers and lists have none: see below."""
    if isinstance(value, jax.Array):
        array: AnyArray = value
    elif scipy.sparse.issparse(value):
        require_memory(name, value.shape, value.dtype)
        array = value.toarray()
    elif hasattr(value, "todense") and not isinstance(value, np.ndarray):
        array = value.todense()
    elif isinstance(value, list | tuple) and not is_concrete(value):
        array = jnp.asarray(value)
    else:
        array = _host_array(name, value)
    if not (jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "biu"):
        raise TypeError(f"{name} must hold real numbers, but its dtype is {array.dtype}")
    return array


def _host_array(name: str, value: Any) -> np.ndarray:
    expected = f"{name} must be a rectangular array of real numbers, but got {type(value).__name__}"
    if value is None or isinstance(value, str | bytes | dict | set) or callable(value):
        raise TypeError(expected)
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    try:
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "iloc"):  # pandas's nullable columns
            return value.to_numpy(dtype=float, na_value=np.nan)
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise ValueError(f"{expected}: {error}") from None


def _stated_dtype(value: Any, array: AnyArray) -> Any:
    """The precision that the user chose, or None for integers, Python numbers and lists of them."""
    if isinstance(value, list | tuple):
        leaves = [leaf for leaf in jax.tree.leaves(value) if hasattr(leaf, "dtype")]
        return _stated_dtype(leaves[0], array) if leaves else None
    weak = type(value) is float or getattr(array, "weak_type", False)
    return array.dtype if jnp.issubdtype(array.dtype, jnp.floating) and not weak else None


def common_dtype(dtypes: list[Any]) -> np.dtype:
    """The widest of the stated dtypes (None states nothing), with a warning if JAX narrows it."""
    sizes = [np.dtype(dtype).itemsize for dtype in dtypes if dtype is not None]
    default = np.dtype(jax.dtypes.canonicalize_dtype(float))
    if not sizes:
        return default
    if max(sizes) > default.itemsize:
        warn(
            "float64 data will be solved in float32, because JAX's 64-bit mode is off. Switch it "
            'on with jax.config.update("jax_enable_x64", True), or pass float32 data.'
        )
    return default if max(sizes) > 4 else np.dtype(np.float32)


def floating_arrays(**named: Any) -> dict[str, AnyArray]:
    """The arguments as arrays of their common floating dtype. None stays None.

    Host data stays on the host, where reshaping is cheap; finish with `on_device`.
    """
    arrays = {name: as_array(name, value) for name, value in named.items() if value is not None}
    dtype = common_dtype([_stated_dtype(named[name], array) for name, array in arrays.items()])
    for name, array in arrays.items():
        require_memory(name, array.shape[-2:], dtype)
    return {name: cast(arrays[name], dtype) if name in arrays else None for name in named}


def cast(array: AnyArray, dtype: Any) -> AnyArray:
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    with np.errstate(over="ignore"):  # a bound of 1e300 is infinite in float32, and rightly so
        return array.astype(dtype)


def on_device(array: AnyArray) -> AnyArray:
    """A JAX array that later writes to a NumPy buffer cannot reach.

    JAX shares an aligned buffer, and may read any other after the call has returned. The copy made
    here is aligned, so that it is the only one.
    """
    if not isinstance(array, np.ndarray):
        return array if array is None or isinstance(array, jax.Array) else jnp.asarray(array)
    memory = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, memory.data, -memory.ctypes.data % _ALIGNMENT)
    copy[...] = array
    return jnp.asarray(copy)


def snapshot(tree: Any) -> Any:
    """The tree with copies of its NumPy arrays and tables, which their owner may yet overwrite."""

    def is_mutable(leaf: Any) -> bool:
        return isinstance(leaf, np.ndarray) or is_table(leaf)

    if not any(map(is_mutable, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: leaf.copy() if is_mutable(leaf) else leaf, tree)


def unlabelled(value: Any) -> Any:
    """A table of numbers as an array, and anything else as it is."""
    if is_table(value):
        with contextlib.suppress(TypeError, ValueError):
            return as_array("a table", value)
    return value


def is_readable(array: Any) -> bool:
    """Whether this is an array whose entries the host can read now."""
    if isinstance(array, jax.Array):
        return is_concrete(array) and array.is_fully_addressable and not array.is_deleted()
    return isinstance(array, np.ndarray | np.generic)


def as_vector(name: str, array: AnyArray, size: int, *, batched: bool = False) -> AnyArray:
    """Shape (size,), from that or a column or a row; with `batched`, leading axes may stay."""
    shape = array.shape
    if shape[-2:] == (size, 1) and (size > 1 or not batched):
        array = array[..., 0]
    elif (shape == () and size == 1) or (shape == (1, size) and not batched):
        array = array.reshape(size)
    if array.shape[-1:] != (size,) or (array.ndim > 1 and not batched):
        raise shape_error(name, shape, f"(..., {size})" if batched else f"({size},)")
    return array


def shape_error(name: str, shape: tuple[int, ...], expected: str) -> ValueError:
    return ValueError(f"{name} has shape {shape}, but {expected} was expected")


def require_memory(name: str, shape: tuple[int, ...], dtype: Any) -> None:
    if any(map(jax.export.is_symbolic_dim, shape)):
        return
    needed = _DENSE_COPIES * int(np.prod(shape, dtype=float)) * max(np.dtype(dtype).itemsize, 4)
    if needed < 2**30 or not hasattr(os, "sysconf"):
        return
    available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > available:
        raise TooLargeError(
            f"{name} has shape {shape}: a dense solve needs about {needed / 2**30:,.0f} GiB of "
            f"memory and this machine has {available / 2**30:,.0f}. Pass a sparse matrix "
            "(scipy.sparse, BCOO or BCSR) or a function v -> Mv."
        )


def warn(message: str) -> None:
    """Warn at the user's line, so that Python shows a warning from inside a loop only once."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxcp."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)
