"""The operators that solvers make of others: blocks, mixtures and transposes."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._linalg.banded import Band
from jaxcp._linalg.dense import diagonal_matrix
from jaxcp._linalg.operators import Operator, Stored


class Block(Operator):
    """The chosen rows and columns of `matrix + diag(shift)`; the rest is the identity."""

    matrix: Operator
    chosen: Array
    shift: Array | None

    def __init__(self, matrix: Operator, chosen: Array, shift: Array | None = None) -> None:
        self._assign(matrix=matrix, chosen=chosen, shift=shift)

    @property
    def example(self) -> Any:
        return self.matrix.example

    @property
    def is_dense(self) -> bool:
        return self.matrix.is_dense

    def _apply(self, product: Callable[[Array], Array], x: Array) -> Array:
        image = product(jnp.where(self.chosen, x, 0))
        return jnp.where(self.chosen, image if self.shift is None else image + self.shift * x, x)

    def __matmul__(self, x: Array) -> Array:
        return self._apply(self.matrix.__matmul__, x)

    def magnitude(self, x: Array) -> Array:
        return self._apply(self.matrix.magnitude, x)

    def scaled(self, rows: Array, columns: Array, shift: Array | None = None) -> Operator:
        extra = rows * columns * self._on_diagonal(0 * self.ones)
        rows, columns = (jnp.where(self.chosen, each, 0) for each in (rows, columns))
        return self.matrix.scaled(rows, columns, extra if shift is None else extra + shift)

    def _on_diagonal(self, values: Array) -> Array:
        return jnp.where(self.chosen, values if self.shift is None else values + self.shift, 1)

    def diagonal(self) -> Array:
        return self._on_diagonal(self.matrix.diagonal())

    def todense(self) -> Array:
        block = jnp.where(self.chosen[:, None] & self.chosen[None, :], self.matrix.todense(), 0)
        return block + diagonal_matrix(self._on_diagonal(0 * self.ones))

    def band(self) -> Band | None:
        band = self.matrix.band()
        if band is None:
            return None
        kept = list(jnp.where(self.chosen[None, :] & band.spread(self.chosen), band.diagonals, 0))
        kept[band.width] = self._on_diagonal(kept[band.width])
        return Band(jnp.stack(kept), band.is_whole)


class Mixture(Operator):
    """The sum of `matrices[i] @ diag(weights[i])`, for weights that are not negative."""

    matrices: tuple[Stored, ...]
    weights: Array

    def __init__(self, matrices: tuple[Stored, ...], weights: Array) -> None:
        self._assign(matrices=matrices, weights=weights)

    @property
    def example(self) -> Any:
        return self.matrices[0].example

    @property
    def is_dense(self) -> bool:
        return any(matrix.is_dense for matrix in self.matrices)

    def _sum(self, term: Callable[[Any, Array], Array]) -> Array:
        return functools.reduce(operator.add, map(term, self.matrices, self.weights))

    def __matmul__(self, x: Array) -> Array:
        return self._sum(lambda matrix, weight: matrix @ (weight * x))

    def magnitude(self, x: Array) -> Array:
        return self._sum(lambda matrix, weight: matrix.magnitude(weight * x))

    def diagonal(self) -> Array:
        return self._sum(lambda matrix, weight: matrix.diagonal() * weight)

    def todense(self) -> Array:
        return self._sum(lambda matrix, weight: matrix.todense() * weight[None, :])

    def band(self) -> Band | None:
        bands = [band for matrix in self.matrices if (band := matrix.band()) is not None]
        if len(bands) < len(self.matrices):
            return None
        width = max(band.width for band in bands)
        parts = (
            Band(band.diagonals * band.spread(weight), True).widened(width)
            for band, weight in zip(bands, self.weights, strict=True)
        )
        whole = functools.reduce(operator.and_, (band.is_whole for band in bands))
        return Band(functools.reduce(operator.add, parts), whole)


class Transposed(Operator):
    matrix: Operator

    def __init__(self, matrix: Operator) -> None:
        self._assign(matrix=matrix)

    @property
    def example(self) -> Any:
        return self.matrix.example

    @property
    def is_dense(self) -> bool:
        return self.matrix.is_dense

    def __matmul__(self, x: Array) -> Array:
        return self.matrix.transposed_product(x)

    def transposed_product(self, x: Array) -> Array:
        return self.matrix @ x

    def scaled(self, rows: Array, columns: Array, shift: Array | None = None) -> Operator:
        return Transposed(self.matrix.scaled(columns, rows, shift))

    def magnitude(self, x: Array) -> Array:
        return jax.vjp(self.matrix.magnitude, x)[1](x)[0]

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    def todense(self) -> Array:
        return self.matrix.todense().T

    def band(self) -> Band | None:
        band = self.matrix.band()
        return None if band is None else band.transposed()
