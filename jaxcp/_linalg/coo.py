"""Rectangular sparse matrices, as the models other than `LCP` hold them when they are large."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcp._base.inputs import AnyArray, require_memory
from jaxcp._base.pytree import Node, is_concrete


class COOMatrix(Node):
    """Entries that share a position add up. Host data stay in NumPy, and so known under `jit`."""

    _static = ("shape",)
    shape: tuple[int, int]
    rows: AnyArray
    columns: AnyArray
    values: AnyArray

    def __init__(self, shape: Any, rows: AnyArray, columns: AnyArray, values: AnyArray) -> None:
        self._assign(shape=tuple(shape), rows=rows, columns=columns, values=values)

    @classmethod
    def of(cls, matrix: Any) -> "COOMatrix":
        """A dense matrix whose values are known loses its zeros."""
        if isinstance(matrix, COOMatrix):
            return matrix
        if is_concrete(matrix):
            matrix = np.asarray(matrix)
            rows, columns = matrix.nonzero()
        else:
            rows, columns = np.indices(matrix.shape).reshape(2, -1)
        return cls(matrix.shape, rows, columns, matrix[rows, columns])

    @classmethod
    def identity(cls, size: int, dtype: Any) -> "COOMatrix":
        return cls((size, size), np.arange(size), np.arange(size), np.ones(size, dtype))

    @classmethod
    def from_blocks(
        cls, shape: tuple[int, int], blocks: Sequence[tuple[int, int, "COOMatrix"]]
    ) -> "COOMatrix":
        """The sum of at least one block, each given with its first row and its first column."""
        parts = [(each.rows + i, each.columns + j, each.values) for i, j, each in blocks]
        return cls(shape, *map(concatenate, zip(*parts, strict=True)))

    def inside(self) -> "COOMatrix":
        """Without the entries that lie outside the shape. Traced ones become zeros."""
        entries = rows, columns, _ = self.rows, self.columns, self.values
        kept = (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])
        if isinstance(kept, np.ndarray):
            return self if kept.all() else COOMatrix(self.shape, *(x[kept] for x in entries))
        return COOMatrix(self.shape, *(jnp.where(kept, x, 0) for x in entries))

    @property
    def ndim(self) -> int:
        return self.values.ndim + 1

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def T(self) -> "COOMatrix":
        return COOMatrix(self.shape[::-1], self.columns, self.rows, self.values)

    def __len__(self) -> int:
        return self.shape[0]

    def __neg__(self) -> "COOMatrix":
        return self._replace(values=-self.values)

    def __matmul__(self, x: Array) -> Array:
        return _product(self, x) if isinstance(x, Array | np.ndarray) else NotImplemented

    def todense(self) -> Array:
        require_memory(
            "a sparse matrix, which this problem or solver needs dense,", self.shape, self.dtype
        )
        return jnp.zeros(self.shape, self.dtype).at[self.rows, self.columns].add(self.values)

    def tocsr(self) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((self.values, (self.rows, self.columns)), self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.todense(), dtype)


@jax.jit
def _product(matrix: COOMatrix, x: Array) -> Array:
    terms = matrix.values * x[matrix.columns]
    return jnp.zeros(len(matrix), matrix.dtype).at[matrix.rows].add(terms)


def concatenate(arrays: Sequence[Any], axis: int = 0) -> Any:
    """Sparse if any is. Known arrays are joined in NumPy, and so stay known under `jit`."""
    if not any(isinstance(each, COOMatrix) for each in arrays):
        return (np if is_concrete(arrays) else jnp).concatenate(arrays, axis)
    if axis:
        return concatenate([COOMatrix.of(each).T for each in arrays]).T
    *starts, end = np.cumsum([0, *map(len, arrays)]).tolist()
    blocks = [(i, 0, COOMatrix.of(each)) for i, each in zip(starts, arrays, strict=True)]
    return COOMatrix.from_blocks((end, arrays[0].shape[1]), blocks)
