"""Rectangular sparse matrices, as the models other than `LCP` hold them when they are large."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcp._base.inputs import AnyArray, floating_arrays, require_memory
from jaxcp._base.pytree import Node, is_concrete
from jaxcp._policy.large import DENSE_UNLESS_TRIDIAGONAL
from jaxcp._problems.matrices import entries_of, is_sparse

_DENSEST = 0.1


class Scattered(Node):
    """Entries that share a position add up. Host data stay in NumPy, and so known under `jit`."""

    _static = ("shape",)
    shape: tuple[int, int]
    rows: AnyArray
    columns: AnyArray
    values: AnyArray

    def __init__(self, shape: Any, rows: AnyArray, columns: AnyArray, values: AnyArray) -> None:
        self._assign(shape=tuple(shape), rows=rows, columns=columns, values=values)

    @classmethod
    def of(cls, matrix: Any) -> "Scattered":
        """A dense matrix whose values are known loses its zeros."""
        if isinstance(matrix, Scattered):
            return matrix
        if is_concrete(matrix):
            matrix = np.asarray(matrix)
            rows, columns = matrix.nonzero()
        else:
            rows, columns = np.indices(matrix.shape).reshape(2, -1)
        return cls(matrix.shape, rows, columns, matrix[rows, columns])

    @classmethod
    def identity(cls, size: int, dtype: Any) -> "Scattered":
        return cls((size, size), np.arange(size), np.arange(size), np.ones(size, dtype))

    @property
    def ndim(self) -> int:
        return self.values.ndim + 1

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def T(self) -> "Scattered":
        return Scattered(self.shape[::-1], self.columns, self.rows, self.values)

    def __len__(self) -> int:
        return self.shape[0]

    def __neg__(self) -> "Scattered":
        return self._replace(values=-self.values)

    @jax.jit
    def __matmul__(self, x: Array) -> Array:
        return jnp.zeros(len(self), self.dtype).at[self.rows].add(self.values * x[self.columns])

    def todense(self) -> Array:
        require_memory(
            "a sparse matrix, which this problem or solver needs dense,", self.shape, self.dtype
        )
        return jnp.zeros(self.shape, self.dtype).at[self.rows, self.columns].add(self.values)

    def tocsr(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((self.values, (self.rows, self.columns)), self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.todense(), dtype)


def read_keeping_sparse(**named: Any) -> dict[str, Any]:
    """`floating_arrays`, except that the sparse matrices of a large, sparse model stay sparse."""
    named = {k: v.tocsr() if isinstance(v, Scattered) else v for k, v in named.items()}
    matrices = {k: v for k, v in named.items() if len(getattr(v, "shape", ())) == 2}
    matrices = {k: v for k, v in matrices.items() if k not in ("q", "a", "b")}  # stacked vectors
    size = sum(matrix.shape[0] for matrix in matrices.values() if matrix.shape[1] > 1)
    if size <= DENSE_UNLESS_TRIDIAGONAL:
        return floating_arrays(**named)
    sparse = {k: entries_of(k, v) for k, v in matrices.items() if is_sparse(v)}
    count = sum(
        len(sparse[k].values) if k in sparse else math.prod(v.shape) for k, v in matrices.items()
    )
    if not sparse or count > _DENSEST * size**2:
        return floating_arrays(**named)
    arrays = floating_arrays(**named | {k: entries.values for k, entries in sparse.items()})
    for name, (rows, columns, _) in sparse.items():
        shape, values = named[name].shape, arrays[name]
        values = np.array(values) if is_concrete(values) else values
        inside = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
        if isinstance(inside, np.ndarray):
            arrays[name] = Scattered(shape, rows[inside], columns[inside], values[inside])
        else:
            arrays[name] = Scattered(
                shape, *(jnp.where(inside, x, 0) for x in (rows, columns, values))
            )
    return arrays


def has_scattered(problem: Node) -> bool:
    return any(isinstance(value, Scattered) for value in vars(problem).values())


def densified(problem: Any) -> Any:
    fields = vars(problem).items()
    return problem._replace(**{k: v.todense() for k, v in fields if isinstance(v, Scattered)})
