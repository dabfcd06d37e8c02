"""Square matrices known by their products."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.noise import noise
from jaxcp._base.pytree import Node
from jaxcp._linalg.banded import Band
from jaxcp._linalg.dense import diagonal_matrix, matvec
from jaxcp._linalg.krylov import norm
from jaxcp._linalg.scaling import balancing_weights

_PROBES = 8
_POWER_STEPS = 24


class Operator(Node, abc.ABC):
    """An n x n matrix. In a batch, every leaf has the same leading axes."""

    @property
    @abc.abstractmethod
    def example(self) -> Any:
        """Has the shape (..., n) and the dtype of the vectors that this acts on."""

    @abc.abstractmethod
    def __matmul__(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def magnitude(self, x: Array) -> Array:
        """`|A| x` for `x >= 0`, or an estimate of it."""

    @abc.abstractmethod
    def diagonal(self) -> Array:
        """The diagonal, or an estimate of its size."""

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.example.shape, self.example.shape[-1]

    @property
    def dtype(self) -> Any:
        return self.example.dtype

    @property
    def ones(self) -> Array:
        return jnp.ones(self.shape[-1], self.dtype)

    @property
    def is_dense(self) -> bool:
        return False

    def band(self) -> Band | None:
        """None if the matrix is known not to be narrow."""
        return None

    def is_band(self) -> Array:
        band = self.band()
        return jnp.asarray(band is not None and band.is_whole)

    def todense(self) -> Array:
        return jax.vmap(self.__matmul__, out_axes=1)(diagonal_matrix(self.ones))

    def transposed_product(self, x: Array) -> Array:
        return jax.vjp(self.__matmul__, x)[1](x)[0]

    def transposed_magnitude(self, x: Array) -> Array:
        return MatrixFree(self.transposed_product, x).magnitude(x)

    def scaled(self, rows: Array, columns: Array, shift: Array | None = None) -> "Operator":
        """`diag(rows) A diag(columns) + diag(shift)`, made ready for many products."""

        def product(x: Array) -> Array:
            image = rows * (self @ (columns * x))
            return image if shift is None else image + shift * x

        return MatrixFree(product, rows)

    def scale(self) -> Array:
        """The size of the diagonal, but at least a quarter of what balances the row.

        A small diagonal, as in a nearly skew matrix, would blow up the rest of its row.
        """
        weights = balancing_weights(lambda _, weights: self.magnitude(weights), self.ones, 6)
        return jnp.maximum(jnp.abs(self.diagonal()), weights**-2 / 4)

    def spectral_radius(self, scale: Array, is_wanted: Array | bool = True) -> Array:
        """That of `A / scale`, by the power method. It is a little low, and never zero."""
        weights, steps = lax.rsqrt(scale), jnp.where(is_wanted, _POWER_STEPS, 0)

        def multiply(_: Array, x: Array) -> Array:
            return weights * (self @ (weights * x)) / norm(x)

        radius = norm(lax.fori_loop(0, steps, multiply, probe(self, 1)))
        return jnp.where(radius > 0, radius, 1)

    def is_symmetric(self, scale: Array) -> Array:
        """Whether the matrix and its transpose agree on a pseudo-random vector."""
        x = probe(self, 0) * lax.rsqrt(scale)
        gap = jnp.abs(self @ x - self.transposed_product(x)) * lax.rsqrt(scale)
        return gap.max() <= float(jnp.finfo(self.dtype).eps) ** 0.6


def probe(matrix: Operator, seed: Array | int) -> Array:
    """A pseudo-random vector with entries in (-1, 1)."""
    return 2 * noise(matrix.shape[-1], seed, matrix.dtype) - 1


class Stored(Operator):
    """A matrix whose entries can be read."""

    @abc.abstractmethod
    def entries(self) -> tuple[Array, Array, Array]:
        """Rows, columns and values. Those that share a position add up."""

    @abc.abstractmethod
    def map(self, function: Callable[[Array, Array, Array], Array]) -> "Stored":
        """The matrix of `function(rows, columns, values)`, which must keep zeros zero."""

    @property
    def is_diagonal(self) -> bool:
        """Whether the pattern alone shows that the matrix is diagonal."""
        return False

    def absolute(self) -> "Stored":
        return self.map(lambda rows, columns, values: jnp.abs(values))

    def magnitude(self, x: Array) -> Array:
        return self.absolute() @ x

    def transposed_magnitude(self, x: Array) -> Array:
        return self.absolute().transposed_product(x)

    def todense(self) -> Array:
        rows, columns, values = self.entries()
        return jnp.zeros(self.shape, self.dtype).at[rows, columns].add(values)


class Dense(Stored):
    array: Array

    def __init__(self, array: Array) -> None:
        self._assign(array=array)

    @property
    def example(self) -> Any:
        return jax.ShapeDtypeStruct(self.array.shape[:-1], self.array.dtype)

    @property
    def is_dense(self) -> bool:
        return True

    def __matmul__(self, x: Array) -> Array:
        return matvec(self.array, x)

    def transposed_product(self, x: Array) -> Array:
        return matvec(self.array.T, x)

    def diagonal(self) -> Array:
        return jnp.diagonal(self.array)

    def scaled(self, rows: Array, columns: Array, shift: Array | None = None) -> "Dense":
        array = rows[:, None] * self.array * columns[None, :]
        return Dense(array if shift is None else array + diagonal_matrix(shift))

    def todense(self) -> Array:
        return self.array

    def entries(self) -> tuple[Array, Array, Array]:
        rows, columns = jnp.indices(self.shape, jnp.int32)
        return rows.ravel(), columns.ravel(), self.array.ravel()

    def map(self, function: Callable[[Array, Array, Array], Array]) -> "Dense":
        rows, columns = jnp.indices(self.shape, jnp.int32)
        return Dense(function(rows, columns, self.array))


class MatrixFree(Operator):
    """The matrix of a linear function. Sizes are estimated from products with random vectors."""

    product: Callable[[Array], Array]
    like: Array

    def __init__(self, product: Callable[[Array], Array], like: Array) -> None:
        self._assign(product=product, like=like)

    @property
    def example(self) -> Any:
        return self.like

    def __matmul__(self, x: Array) -> Array:
        return self.product(x)

    def magnitude(self, x: Array) -> Array:
        def add(seed: Array, total: Array) -> Array:
            return total + jnp.abs(self @ (x * probe(self, seed)))

        return lax.fori_loop(0, _PROBES, add, jnp.zeros_like(x)) * (2 / _PROBES)

    def diagonal(self) -> Array:
        # The estimates are noisy, so only rows that clearly differ get a size of their own.
        sizes = self.magnitude(self.ones)
        usual = jnp.exp(jnp.log(jnp.where(sizes > 0, sizes, 1)).mean())
        return jnp.where((sizes > 5 * usual) | ((sizes > 0) & (sizes < usual / 8)), sizes, usual)

    def scale(self) -> Array:
        return self.diagonal()

    def is_linear(self) -> Array:
        x, y = probe(self, 0), probe(self, 1)
        first, second, mixed = lax.map(self.__matmul__, jnp.stack([x, y, 2 * x - 4 * y]))
        size = (jnp.abs(first) + jnp.abs(second)).max()
        doubt = float(jnp.finfo(self.dtype).eps) ** 0.5
        return jnp.abs(2 * first - 4 * second - mixed).max() <= doubt * size

    def band(self) -> Band:
        """Three products give the entries of a tridiagonal matrix, and a fourth confirms it."""
        colours = jnp.arange(self.shape[-1], dtype=jnp.int32) % 3
        x = probe(self, 0)
        combs = [(colours == colour).astype(self.dtype) for colour in range(3)]
        *sums, image = lax.map(self.__matmul__, jnp.stack([*combs, x]))
        band = Band(jnp.stack([lax.select_n((colours + k) % 3, *sums) for k in (2, 0, 1)]), True)
        diagonals = band.diagonals * band.spread(self.ones)
        gap = jnp.abs((diagonals * band.spread(x)).sum(axis=0) - image)
        noise = 16 * float(jnp.finfo(self.dtype).eps) * jnp.abs(diagonals).sum(axis=0)
        return Band(diagonals, (gap <= noise).all())
