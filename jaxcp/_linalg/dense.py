"""Dense products and factorisations. Small ones avoid LAPACK, so they can join a native kernel."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._xla.fusion import computed_first
from jaxcp._xla.target import on_cpu

SMALL = 32
"""Up to this order, a call to LAPACK costs more than the elimination it performs."""
_LARGEST_TO_COPY = 400  # a larger copy lands on fresh pages, whose faults cost more than threads


def is_small(order: int) -> bool:
    """Whether a loop of ours beats a library's factorisation. On an accelerator it never does."""
    return order <= SMALL and on_cpu()


def matvec(matrix: Array, vector: Array) -> Array:
    """The product at full precision, which GPUs do not give by default."""
    return jnp.matmul(matrix, vector, precision=lax.Precision.HIGHEST)


def magnitude_matvec(matrix: Array, vector: Array) -> Array:
    """`|matrix| @ vector`."""
    if len(vector) <= SMALL or len(vector) > _LARGEST_TO_COPY:
        return (jnp.abs(matrix) * vector[None, :]).sum(axis=1)
    # XLA would hand that sum to a thread pool, which costs more than the copy made here.
    return matvec(jnp.abs(matrix), vector)


def matmul(left: Array, right: Array) -> Array:
    if not on_cpu() and left.ndim == right.ndim == 2 and max(*left.shape, *right.shape) <= SMALL:
        # A tiled product kernel takes seconds to compile, and this would fill few of its tiles.
        return (left[:, :, None] * right[None]).sum(axis=1)
    return matvec(left, right)


def entry(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]` along an axis, without the cost of wrapping negative indices."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)`, as a slice update where that would scatter."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def first_index(mask: Array) -> Array:
    """The position of the first True, or the last position if there is none."""
    positions = jnp.arange(len(mask), dtype=jnp.int32)
    return jnp.min(jnp.where(mask, positions, len(mask) - 1))


def argmax(values: Array) -> Array:
    """As `jnp.argmax`, from two plain reductions, which compile and run faster."""
    return first_index(values == values.max())


def diagonal(matrix: Array) -> Array:
    """As `jnp.diagonal`, by a strided slice where that would gather."""
    return lax.slice(matrix.reshape(-1), (0,), (matrix.size,), (len(matrix) + 1,))


def logarithm(values: Array) -> Array:
    """The bits of nonnegative floats as integers, which grow about as their logarithms do."""
    return lax.bitcast_convert_type(values, jnp.dtype(f"int{jnp.finfo(values.dtype).bits}"))


def pick(merits: Array, eligible: Array) -> tuple[Array, Array]:
    """An eligible position whose integer merit is about the highest, and whether there is one.

    The position rides in the merit's lowest bits, so one integer reduction finds it.
    """
    low, nothing = (1 << len(merits).bit_length()) - 1, jnp.iinfo(merits.dtype).min
    keys = (merits & ~low) | jnp.arange(len(merits), dtype=merits.dtype)
    keys = jnp.where(eligible, keys, nothing)
    best = (computed_first(keys) if on_cpu() else keys).max()
    return (best & low).astype(jnp.int32), best != nothing


def exchange(tableau: Array, row: Array, column: Array) -> Array:
    """Given `y = tableau @ x`, the tableau after `y[row]` and `x[column]` swap roles.

    Indices of -1 change nothing, which is cheaper than choosing between two tableaux afterwards.
    """
    in_row = jnp.arange(tableau.shape[0], dtype=jnp.int32) == row
    in_column = jnp.arange(tableau.shape[1], dtype=jnp.int32) == column
    old_row, old_column = entry(tableau, row), entry(tableau, column, 1)
    new_row = jnp.where(row < 0, 0, jnp.where(in_column, 1, -old_row) / entry(old_row, column))
    # The barrier keeps the gathers out of the loop over the whole tableau.
    old_column, new_row = lax.optimization_barrier((old_column, new_row))
    updated = jnp.where(in_column[None, :], 0, tableau) + old_column[:, None] * new_row[None, :]
    return jnp.where(in_row[:, None], new_row[None, :], updated)


class Factors(NamedTuple):
    """Gaussian elimination with row pivoting. A singular matrix gives infinite or NaN solutions."""

    packed: Array
    """The LU factors, or for a small matrix its inverse with the columns permuted."""
    order: Array
    pivots: Array

    def solve(self, right: Array) -> Array:
        """The solution for a vector, or for each column of a matrix."""
        right = right.at[self.order].get(mode="promise_in_bounds")
        if is_small(len(self.order)):
            return matmul(self.packed, right)
        columns = right.reshape(len(right), -1)
        columns = lax.linalg.triangular_solve(
            self.packed, columns, left_side=True, lower=True, unit_diagonal=True
        )
        columns = lax.linalg.triangular_solve(self.packed, columns, left_side=True)
        return columns.reshape(right.shape)


def factor(matrix: Array) -> Factors:
    n = len(matrix)
    if not is_small(n):
        packed, _, order = lax.linalg.lu(matrix)
        return Factors(packed, order, jnp.diagonal(packed))
    positions = jnp.arange(n, dtype=jnp.int32)

    def eliminate(k: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        tableau, unused, order, pivots = state
        column = entry(tableau, k, 1)
        row = argmax(jnp.where(unused, jnp.abs(column), -1))
        return (
            exchange(tableau, row, k),
            unused & (positions != row),
            jnp.where(positions == k, row, order),
            jnp.where(positions == k, entry(column, row), pivots),
        )

    start = matrix, jnp.ones(n, bool), positions, jnp.zeros(n, matrix.dtype)
    tableau, _, order, pivots = lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, start)
    return Factors(tableau.at[order].get(mode="promise_in_bounds"), order, pivots)


def diagonal_matrix(values: Array) -> Array:
    return jnp.where(jnp.eye(len(values), dtype=bool), values[:, None], 0)
