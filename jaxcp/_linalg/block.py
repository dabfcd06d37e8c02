"""Solve with the chosen rows and columns of a matrix, at a cost that follows their number."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.noise import noise
from jaxcp._base.precision import epsilon
from jaxcp._linalg.dense import (
    SMALL,
    diagonal,
    diagonal_matrix,
    entry,
    logarithm,
    magnitude_matvec,
    pick,
    put,
)
from jaxcp._xla.fusion import computed_first
from jaxcp._xla.native import native, vectorisable
from jaxcp._xla.target import on_cpu


def solve_block(
    matrix: Array, chosen: Array, right: Array, transpose: bool = False
) -> tuple[Array, Array]:
    """The solution for each column of `right`, and whether the block is clearly nonsingular.

    The other unknowns are zero, and entries outside the block may be NaN. Up to the order SMALL
    this can be part of a native kernel.
    """
    n = len(matrix)
    if not on_cpu():  # a batch runs in step there, so it would run every branch
        return _factor(*_padded(matrix, chosen, right), transpose)
    if n <= SMALL:
        return _eliminate(matrix.T if transpose else matrix, chosen, right)
    # Shapes are static, so the block is padded to one of a few. Half full is the usual case.
    sizes = [n * sixteenths // 16 for sixteenths in (5, 8, 9, 11)]

    order, ranks, count = native(chosen_first)(chosen)

    def branch(size: int) -> tuple[Array, Array]:
        system = native(_leading_block)(matrix, order[:size], count, right)
        solution, sound = _factor(*system, transpose)
        return jnp.where(chosen[:, None], _take(solution, ranks), 0), sound

    bucket = (count > jnp.array(sizes, jnp.int32)).sum()
    return lax.switch(bucket, [partial(branch, size) for size in (*sizes, n)])


def masked(matrix: Array, chosen: Array) -> Array:
    return jnp.where(chosen[:, None] & chosen[None, :], matrix, 0)


def random_right_side(length: int, dtype: Any) -> Array:
    return noise(length, 0, dtype) - 0.5


def is_bounded_solution(response: Array) -> Array:
    """Whether the answer to a `random_right_side` shows no singularity."""
    return (jnp.abs(response) < epsilon(response.dtype) ** -0.7).all()


def _is_sound(pivots: Array, response: Array, sizes: Array) -> Array:
    """Both are measured against the line that the pivot was chosen from, whatever its units.

    Nearly dependent rows spread a singularity over two pivots, so only the response shows it.
    """
    are_clear = jnp.abs(pivots) > epsilon(pivots.dtype) ** 0.6 * sizes
    return are_clear.all() & is_bounded_solution(response * sizes)


def _take(array: Array, indices: Array, axis: int = 0) -> Array:
    return jnp.take(array, indices, axis, mode="clip")


def chosen_first(chosen: Array) -> tuple[Array, Array, Array]:
    """The chosen positions in order, each one's place among them, and their number."""

    def add(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        order, ranks, count = state
        order, ranks = put(order, count, k), put(ranks, k, count)
        return order, ranks, count + entry(chosen, k).astype(jnp.int32)

    zeros, zero = jnp.zeros(len(chosen), jnp.int32), jnp.int32(0)
    return lax.fori_loop(zero, jnp.int32(len(chosen)), add, (zeros, zeros, zero))


def _leading_block(matrix: Array, order: Array, count: Array, right: Array) -> tuple[Array, Array]:
    used = jnp.arange(len(order), dtype=jnp.int32) < count
    return _padded(_take(_take(matrix, order), order, 1), used, _take(right, order))


def _padded(matrix: Array, chosen: Array, right: Array) -> tuple[Array, Array]:
    block = masked(matrix, chosen) + diagonal_matrix((~chosen).astype(matrix.dtype))
    return block, jnp.where(chosen[:, None], right, 0)


def _factor(block: Array, right: Array, transpose: bool) -> tuple[Array, Array]:
    # LAPACK stores by columns, so it is the transpose that needs no reordering.
    packed, _, order = lax.linalg.lu(block.T)
    solve = partial(lax.linalg.triangular_solve, packed, left_side=True, transpose_a=not transpose)
    solve_lower = partial(solve, lower=True, unit_diagonal=True)
    if transpose:
        solution = solve(solve_lower(_take(right, order)))
    else:
        solution = jnp.zeros_like(right).at[order].set(solve_lower(solve(right)))
    sizes = magnitude_matvec(block, jnp.ones(len(block), block.dtype))
    probe = random_right_side(len(block), block.dtype)[:, None]
    response = lax.linalg.triangular_solve(packed, probe, left_side=True)[:, 0]
    return solution, _is_sound(diagonal(packed.T), response, sizes)


def _eliminate(matrix: Array, chosen: Array, right: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination with row pivoting, over the chosen columns only."""
    n = len(matrix)
    flags, block = vectorisable(chosen.astype(matrix.dtype), masked(matrix, chosen))
    chosen, sums = flags > 0, jnp.abs(block).sum(axis=0)
    positions = jnp.arange(len(block), dtype=jnp.int32)

    def column_after(k: Array) -> Array:
        return jnp.where(chosen & (positions > k), positions, len(block)).min()

    def clear_column(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, block, right, probe, unused, order = state
        column = entry(block, k, 1)
        row, _ = pick(logarithm(jnp.abs(column)) >> 1, unused)
        pivot, is_row = entry(column, row), positions == row
        factors = jnp.where(is_row, 0, column * (1 / pivot))[:, None]
        factors, block_row, right_row, own_probe = computed_first(
            (factors, entry(block, row), entry(right, row), entry(probe, row))
        )
        return (
            column_after(k),
            block - factors * block_row[None, :],
            right - factors * right_row[None, :],
            probe - factors[:, 0] * own_probe,
            unused & ~is_row,
            put(order, k, row),
        )

    right = jnp.where(chosen[:, None], jnp.pad(right, ((0, len(block) - n), (0, 0))), 0)
    probe = jnp.where(chosen, random_right_side(len(block), block.dtype), 0)
    first: tuple[Array, ...] = column_after(jnp.int32(-1)), block, right, probe, chosen, positions
    _, block, right, probe, _, order = lax.while_loop(
        lambda state: state[0] < len(positions), clear_column, first
    )
    pivots = jnp.where(chosen, block.at[order, positions].get(mode="promise_in_bounds"), 1)
    solution = jnp.where(chosen[:, None], _take(right, order) / pivots[:, None], 0)
    return solution[:n], _is_sound(pivots, _take(probe, order) / pivots, sums)
