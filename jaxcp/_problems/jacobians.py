"""Whether a large `MCP` has a Jacobian worth factoring, and how to get its entries."""

import functools
import hashlib
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from jaxcp._base.inputs import shape_error
from jaxcp._base.pytree import is_concrete
from jaxcp._linalg.colouring import Colouring
from jaxcp._linalg.dependence import DENSEST
from jaxcp._linalg.pattern import Route, place
from jaxcp._linalg.sparsity import jacobian_pattern
from jaxcp._problems.matrices import is_sparse, triplets
from jaxcp._xla.function import Function
from jaxcp._xla.program import Key, host_array


class Sparsity(Key):
    """A pattern that the user gave. It compares by content, and so can be static under `jit`."""

    def __init__(self, given: Any) -> None:
        if not is_concrete(given):
            raise TypeError("sparsity must be known before tracing: build it outside jit")
        if not is_sparse(given):
            if np.ndim(given) != 2:
                raise shape_error("sparsity", np.shape(given), "a square matrix (n, n)")
            given = sp.coo_array(np.asarray(given) != 0)
        size, rows, columns, _ = triplets("sparsity", given)
        inside = (rows >= 0) & (rows < size) & (columns >= 0) & (columns < size)
        marks = np.ones(inside.sum(), bool), (rows[inside], columns[inside])
        self.pattern = sp.csr_array(marks, (size, size))
        super().__init__(_digest(self.pattern.indptr, self.pattern.indices))

    def __reduce__(self) -> tuple[Any, ...]:
        return Sparsity, (self.pattern,)  # a hash does not carry over to another process


class _PatternKey(Key):
    """A function with the data that can shape its pattern. A float scalar is left out, so that a
    parameter that passes through zero does not change the program."""

    def __init__(self, function: Function) -> None:
        def can_shape(x: Any) -> bool:
            return is_concrete(x) and (
                np.ndim(x) > 0 or not jax.numpy.issubdtype(jax.typeof(x).dtype, np.inexact)
            )

        self.known = [x if can_shape(x) else None for x in function.data]
        shapes = [jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype) for x in function.data]
        self.function = function._replace(data=shapes)
        super().__init__(
            (function.program, *(None if x is None else _digest(host_array(x)) for x in self.known))
        )


def colouring_for(function: Function, given: Sparsity | None) -> Colouring | None:
    """None if the Jacobian is best left to its products."""
    size = function.output.shape[0]
    if given is None:
        return _detected(_PatternKey(function))
    if given.pattern.shape != (size, size):
        raise shape_error(
            "sparsity", given.pattern.shape, f"({size}, {size}), for z's {size} entries"
        )
    return _given(given)


@functools.lru_cache(8)
def _detected(key: _PatternKey) -> Colouring | None:
    pattern = jacobian_pattern(key.function, key.known)
    if pattern is None or pattern.nnz > DENSEST * pattern.shape[0] ** 2:
        return None
    rows, columns = pattern.nonzero()
    is_full = bool(pattern.diagonal().all())
    if is_full and np.abs(rows - columns).max() <= 1:
        return None  # band elimination takes it, with no help from the host
    return _coloured(pattern, is_full, is_given=False)


@functools.lru_cache(8)
def _given(given: Sparsity) -> Colouring | None:
    return _coloured(given.pattern, False, is_given=True)


def _coloured(
    pattern: sp.csr_array, has_full_diagonal: bool, *, is_given: bool
) -> Colouring | None:
    symmetric = place(pattern.shape[0], *pattern.nonzero()).pattern
    route = symmetric.route(has_full_diagonal)
    if route is Route.ITERATE:
        return None
    return Colouring(pattern, route, route is Route.FACTOR and symmetric.is_costly, is_given)


def _digest(*arrays: np.ndarray) -> bytes:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
