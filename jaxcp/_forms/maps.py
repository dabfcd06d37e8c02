"""The affine maps of all scenarios. No operation here holds a second array as large as M."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.pytree import finite_or_zero
from jaxcp._linalg.block import chosen_first
from jaxcp._linalg.dense import diagonal_matrix, entry, matmul, matvec
from jaxcp._xla.fusion import computed_first
from jaxcp._xla.native import native
from jaxcp._xla.target import on_cpu

Chosen = Array | slice
ALL = slice(None)
_PIECE = 2**15  # entries of M that are worked on together, and stay in cache meanwhile
_FEWEST_ROWS = 512  # in a piece: a thinner product is slow
_ROWS_AT_ONCE = 4  # in one pass over a Gram matrix


class Maps(NamedTuple):
    """`f_j = M_j x + q_j`, with q of shape (s, n) and M of shape (s, n, n), or (n, n) if shared."""

    M: Any
    q: Array

    @property
    def is_shared(self) -> bool:
        return len(self.M.shape) == 2

    def __call__(self, x: Array) -> Array:
        return matvec(_rows(self.M), x).reshape(-1, len(x)) + self.q

    def reach(self, x: Array) -> Array:
        """`|M_j| x`, in a shape that broadcasts to that of q."""

        def put(whole: Array, M: Array, start: Array, _: Array) -> Array:
            sums = matvec(jnp.abs(_rows(M)), x).reshape(M.shape[:2])
            return lax.dynamic_update_slice_in_dim(whole, sums, start, 0)

        return self._fold(put, jnp.zeros_like(x, shape=self._matrices().shape[:2]))

    def terms(self, x: Array) -> Array:
        """The magnitudes that each row sums at `x >= 0`."""
        return self.reach(x) + jnp.abs(self.q)

    def mean(self, probabilities: Array) -> "Maps":
        """As one scenario."""
        probabilities /= probabilities.sum()
        M = self.M if self.is_shared else self._mean_matrix(probabilities)
        return self._replace(M=M, q=matvec(probabilities, self.q)[None])

    def column_sizes(self) -> Array:
        return jnp.abs(_rows(self.M)).max(axis=0)

    def pull_back(self, values: Array) -> Array:
        """`sum_j M_j' values_j`."""
        return matvec(self._pooled(values).ravel(), _rows(self.M))

    def pull_back_terms(self, values: Array) -> Array:
        """`sum_j |M_j|' values_j`."""
        return self._sum(lambda M, v: matvec(v.ravel(), jnp.abs(_rows(M))), values)

    def gram(self, weights: Array, chosen: Chosen = ALL) -> Any:
        """The chosen rows and columns of `sum_j M_j' diag(weights_j) M_j`."""

        def product(M: Array, weights: Array) -> Array:
            columns = finite_or_zero(_rows(M)[:, chosen])  # a zero weight must silence a NaN too
            return matmul((weights.reshape(-1, 1) * columns).T, columns)

        return self._sum(product, weights)

    def gram_of_few(self, weights: Array) -> Array:
        """`gram`, at a cost that follows the number of nonzero weights. It has no derivative."""
        if self.is_shared or not on_cpu():
            return self.gram(weights)
        return native(_sum_outer_products)(_rows(self.M), weights.ravel())

    def hessian(self, xx: Array, xf: Array, ff: Array, chosen: Chosen = ALL) -> Any:
        """In the chosen unknowns, that of a sum over the pairs `x_i, f_ji` whose terms have these
        second derivatives."""
        cross = self._sum(lambda M, w: (w[..., None] * M[..., chosen]).sum(axis=0)[chosen], xf)
        return diagonal_matrix(xx.sum(axis=0)[chosen]) + cross + cross.T + self.gram(ff, chosen)

    def _mean_matrix(self, probabilities: Array) -> Any:
        return matvec(probabilities, self.M.reshape(len(self.M), -1)).reshape(self.M.shape[1:])

    def _matrices(self) -> Array:
        return self.M[None] if self.is_shared else self.M

    def _pooled(self, values: Array) -> Array:
        """A row of values for each matrix."""
        return values.sum(axis=0, keepdims=True) if self.is_shared else values

    def _sum(self, term: Callable[[Array, Array], Array], weights: Array) -> Array:
        """`term(matrices, weights)`, which must be linear in the weights, by pieces."""
        weights = self._pooled(weights)

        def add(total: Array, M: Array, start: Array, is_new: Array) -> Array:
            own = lax.dynamic_slice_in_dim(weights, start, len(M))
            return total + term(M, jnp.where(is_new[:, None], own, 0))

        result = jax.eval_shape(term, self._matrices(), weights)
        return self._fold(add, jnp.zeros_like(weights, shape=result.shape))

    def _fold(self, update: Callable[[Array, Array, Array, Array], Array], state: Array) -> Array:
        """`update(state, matrices, start, is_new)` for each piece of M.

        The last piece overlaps the one before, so that all have one shape.
        """
        count, n, _ = (matrices := self._matrices()).shape
        size = max(_PIECE // n**2, -(-_FEWEST_ROWS // n))
        if count <= size:
            return update(state, matrices, jnp.int32(0), jnp.ones(count, bool))

        @partial(jax.checkpoint, prevent_cse=False)  # or reverse mode would keep every piece
        def step(state: Array, first: Array) -> tuple[Array, None]:
            start = jnp.minimum(first, count - size)
            is_new = start + jnp.arange(size, dtype=jnp.int32) >= first
            piece = lax.dynamic_slice_in_dim(matrices, start, size)
            return update(state, piece, start, is_new), None

        return lax.scan(step, state, jnp.arange(0, count, size, dtype=jnp.int32))[0]


def _sum_outer_products(rows: Array, weights: Array) -> Array:
    order, _, count = chosen_first(weights != 0)

    def add(number: Array, total: Array) -> Array:
        pairs = []
        for offset in range(_ROWS_AT_ONCE):
            place = number * _ROWS_AT_ONCE + offset
            index = entry(order, place)
            row = entry(rows, index)
            pairs.append((jnp.where(place < count, entry(weights, index), 0) * row, row))
        return sum((left[:, None] * right[None, :] for left, right in computed_first(pairs)), total)

    zeros = jnp.zeros_like(rows, shape=rows.shape[1:] * 2)
    return lax.fori_loop(jnp.int32(0), (count + _ROWS_AT_ONCE - 1) // _ROWS_AT_ONCE, add, zeros)


def _rows(matrices: Array) -> Array:
    return matrices.reshape(-1, matrices.shape[-1])
