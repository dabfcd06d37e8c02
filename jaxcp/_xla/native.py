"""Have XLA compile a whole function, loops included, into one piece of CPU machine code.

By default XLA's CPU runtime dispatches every operation of a loop body separately, which costs more
than the arithmetic of a small problem. XLA itself marks tiny loops for compilation as one kernel;
`native` puts the same mark on larger ones. The mark changes no result. It is no documented part of
XLA, so a release newer than those tested must first pass a trial, and the environment variable
`JAXCP_NATIVE_KERNELS=0` leaves it off.
"""

import importlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import Array, lax

from jaxcp._xla.target import on_cpu, target

Result = TypeVar("Result")

LONGEST_REDUCTION = 2048
"""The most entries that a reduction in a kernel may read."""

_ENABLED = os.environ.get("JAXCP_NATIVE_KERNELS") != "0"
_IS_TESTED = jaxlib.version.__version_info__ <= (0, 12, 1)
_IS_NEW_XLA = jaxlib.version.__version_info__ >= (0, 12, 1)
_VECTOR_BYTES = 32
_UNROLLED_LENGTHS = range(4, 44)


def native(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` as one CPU kernel.

    It may hold loops, branches, slices, elementwise arithmetic and small reductions. XLA sends
    sorts, matrix products and large reductions to libraries, which a kernel cannot call, and only
    newer releases take scatters.
    """
    kernel = _marked(function)
    return lambda *arguments: (kernel if _is_available() else function)(*arguments)


def _marked(function: Callable[..., Result]) -> Callable[..., Result]:
    # Older releases abort on a kernel with an unused argument, so a second result reads them all.
    @partial(jax.jit, static_argnums=0)
    def kernel(layout: Any, given: list[Array]) -> tuple[Result, list[Array]]:
        (structure, empties), rest = layout, iter(given)
        leaves = [next(rest) if empty is None else jnp.zeros(*empty) for empty in empties]
        samples = [] if _IS_NEW_XLA else list(map(_sample, given))
        return function(*structure.unflatten(leaves)), samples

    def marked(*arguments: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        given = [leaf for leaf in leaves if leaf.size != 0]  # an empty one could not be read
        if not given:
            return function(*arguments)
        if not _IS_NEW_XLA:  # a constant would be moved inside, which leaves its argument unused
            given = lax.optimization_barrier(given)
        empties = tuple((leaf.shape, leaf.dtype) if leaf.size == 0 else None for leaf in leaves)
        results = kernel((structure, empties), given)
        metadata = importlib.import_module("jax.experimental.xla_metadata")
        results = metadata.set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(results)[0]

    return marked


def _is_available() -> bool:
    return _ENABLED and on_cpu() and (_IS_TESTED or _passes_trial())


@cache
def _passes_trial() -> bool:
    """Whether a kernel with each kind of operation that ours hold compiles, and computes right."""

    def halve_largest(_: Array, x: Array) -> Array:
        return lax.cond(x.sum() > 0, lambda: jnp.where(x == x.max(), x / 2, x), lambda: x)

    def kernel(x: Array) -> Array:
        x = x.at[jnp.arange(2)].set(x[2:], mode="promise_in_bounds") if _IS_NEW_XLA else x
        return lax.fori_loop(0, 2, halve_largest, x)

    def trial() -> bool:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            result = jax.jit(_marked(kernel))(np.array([8, 3, 8, 3], np.float32))
        return np.array_equal(result, [2, 3, 2, 3])

    with ThreadPoolExecutor(1) as pool:  # a new thread is outside the caller's trace
        outcome = pool.submit(trial)
        return outcome.exception() is None and outcome.result()


def fits_a_kernel(data: Any) -> bool:
    """Whether a kernel may reduce over each whole array of the data."""
    return all(leaf.size <= LONGEST_REDUCTION for leaf in jax.tree.leaves(data))


def _sample(array: Array) -> Array:
    first = lax.slice(array, (0,) * array.ndim, (1,) * array.ndim)
    return first.astype(jnp.float32) > 0.5


def native_on_cpu(function: Callable[..., Result]) -> Callable[..., Result]:
    """`native(function)` on a CPU, and plain `function` elsewhere."""
    compiled = jax.jit(function)
    kernel = native(compiled)

    def either(*arguments: Any) -> Result:
        if target.value is not None:
            return kernel(*arguments)
        return lax.platform_dependent(*arguments, cpu=kernel, default=compiled)

    return either


def vectorisable(vector: Array, *others: Any) -> tuple[Any, ...]:
    """The arrays, with zeros added to each axis so that the enclosing kernel's loops vectorise.

    All axes must have the vector's length. LLVM unrolls a short loop into scalar code, at half the
    speed. XLA turns unrolling off in a kernel that holds a scatter, so the vector is padded by one.
    """
    n = len(vector)
    if not (_is_available() and _IS_NEW_XLA and n in _UNROLLED_LENGTHS):
        return vector, *others
    extra = -n % min(_VECTOR_BYTES // vector.dtype.itemsize, 2 ** (n - 1).bit_length())
    places = jnp.zeros(n + extra, vector.dtype).at[jnp.arange(n, dtype=jnp.int32)]
    padded = jax.tree.map(lambda array: jnp.pad(array, (0, extra)), others)
    return places.set(vector, mode="promise_in_bounds", unique_indices=True), *padded
