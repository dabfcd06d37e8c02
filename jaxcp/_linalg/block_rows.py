"""The matrix `C + BW` with block-diagonal B and C, as Newton's method meets it on cones."""

from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.pytree import all_finite
from jaxcp._linalg.block import solve_block
from jaxcp._linalg.dense import factor, is_small
from jaxcp._linalg.direct import Triplets
from jaxcp._linalg.direct_solves import solve_exactly, solve_for_step
from jaxcp._linalg.least_norm import solve_submatrix
from jaxcp._linalg.operators import Operator
from jaxcp._linalg.pattern import Route
from jaxcp._linalg.systems import Scaled, iterate_fully, solve_differentiably
from jaxcp._xla.host import call_numpy
from jaxcp._xla.target import has_host

_LARGEST_DENSE = 3000  # with no host, a dense factor up to this order is surer than iterating
_STEP_TOLERANCE = 1e-6


class BlockRows(Operator):
    """B and C have shape (blocks, order, order). W is a `Dense` or a `SparseMatrix`."""

    C: Array
    B: Array
    W: Any

    def __init__(self, C: Array, B: Array, W: Any) -> None:
        self._assign(C=C, B=B, W=W)

    @property
    def example(self) -> Any:
        return self.W.example

    def __matmul__(self, x: Array) -> Array:
        return _product(self.C, x) + _product(self.B, self.W @ x)

    def magnitude(self, x: Array) -> Array:
        return _product(jnp.abs(self.C), x) + _product(jnp.abs(self.B), self.W.magnitude(x))

    def diagonal(self) -> Array:
        """An estimate, which leaves out the coupling within W's blocks."""
        C, B = (jnp.diagonal(each, axis1=1, axis2=2).ravel() for each in (self.C, self.B))
        return C + B * self.W.diagonal()

    def todense(self) -> Array:
        identity = jnp.eye(self.shape[-1], dtype=self.dtype)
        return _product(self.C, identity) + _product(self.B, self.W.todense())

    def triplets(self) -> Triplets:
        """For a sparse W. Each of its entries spreads over the rows of its block."""
        (rows, columns, values), order = self.W.entries_to_factor(), self.B.shape[1]
        own = jnp.arange(self.shape[-1], dtype=rows.dtype)
        B, C = (each.swapaxes(1, 2).reshape(-1, order) for each in (self.B, self.C))
        values = jnp.concatenate([B[rows] * values[:, None], C])
        rows, columns = jnp.concatenate([rows, own]), jnp.concatenate([columns, own])
        rows = (rows - rows % order)[:, None] + own[None, :order]
        return Triplets(rows.ravel(), jnp.repeat(columns, order), values.ravel())

    def solve_for_step(self, right: Array) -> Array:
        """Inside a stage, and for a regular matrix."""
        if self.W.is_dense and is_small(len(right)):
            return solve_block(self.todense(), jnp.ones(len(right), bool), right[:, None])[0][:, 0]
        if self.W.is_dense or (not has_host() and len(right) <= _LARGEST_DENSE):
            return factor(self.todense()).solve(right)
        return self._factor_or_iterate(
            lambda: call_numpy(solve_for_step, right, self.triplets(), 0 * self.ones, right),
            lambda: Scaled.of(self).solve(right, _STEP_TOLERANCE).x,
        )

    def solve(self, chosen: Array, right: Array) -> Array:
        """Differentiably, and by least norm if the matrix is singular. The rows that are not
        `chosen` must be those of the identity, with zero on the right."""
        if self.W.is_dense:
            return solve_submatrix(self.todense(), chosen, right)
        return solve_differentiably(_scaled, (self, chosen), right, _solve_sparse)

    def _factor_or_iterate(self, on_host: Any, iterate: Any) -> Array:
        """The host refuses a factor that would be too large."""
        if not has_host() or self.W.route is Route.ITERATE:
            return iterate()
        x = on_host()
        return x if self.W.route is Route.FACTOR else lax.cond(all_finite(x), lambda: x, iterate)


def _product(blocks: Array, x: Array) -> Array:
    """With a vector or a matrix. A sum of slices, unlike a batched product, can join a kernel."""
    count, order, _ = blocks.shape
    x3 = x.reshape(count, order, x.shape[1] if x.ndim == 2 else 1)
    terms = (blocks[:, :, k : k + 1] * x3[:, k : k + 1, :] for k in range(order))
    return reduce(jnp.add, terms).reshape(x.shape)


def _scaled(data: tuple[BlockRows, Array]) -> Scaled:
    return Scaled.of(data[0])


def _solve_sparse(data: tuple[BlockRows, Array], transpose: bool, right: Array) -> Array:
    matrix, chosen = data
    right, solve = jnp.where(chosen, right, 0), partial(solve_exactly, if_best=False)
    return matrix._factor_or_iterate(
        lambda: call_numpy(
            partial(solve, transpose=transpose), right, matrix.triplets(), chosen, None, right
        ),
        lambda: iterate_fully(_scaled, data, transpose, right),
    )
