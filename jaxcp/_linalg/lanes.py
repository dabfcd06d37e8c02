"""Solve many small systems in step, with the batch on the last axis, where it vectorises."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._native import native_on_cpu
from jaxcp._stack import Stack, on_stacks


def solve_in_lanes(matrix: Array, right: Array) -> Array:
    """`matrix^-1 right` for one small system, meant to be under `vmap`. It has no derivative."""
    return on_stacks(partial(_solve_stack))(jnp.concatenate([matrix, right[:, None]], axis=1))


def _solve_stack(stack: Stack) -> Array:
    n = stack.tree.shape[-2]
    systems = jnp.broadcast_to(stack.tree, (*stack.shape, n, n + 1)).reshape(-1, n, n + 1)
    return native_on_cpu(_eliminate)(systems).reshape(*stack.shape, n)


def _eliminate(systems: Array) -> Array:
    """Gauss-Jordan elimination. Each lane has its own pivot rows, so masks stand in for indices."""
    count, n, _ = systems.shape
    rows = jnp.arange(n, dtype=jnp.int32)[:, None]

    def choose(index: Array, options: Array) -> Array:
        """`options[index]` in each lane, as selections that fuse into one pass."""
        index = jnp.broadcast_to(index, jnp.broadcast_shapes(index.shape, options.shape[1:]))
        return reduce(lambda x, i: jnp.where(index == i, options[i], x), range(1, n), options[0])

    def clear_column(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        tableau, owner = state
        column = lax.optimization_barrier(lax.dynamic_index_in_dim(tableau, k, 1, False))
        sizes = jnp.where(owner < 0, jnp.abs(column), -1)
        best, row = sizes[0], jnp.zeros(count, jnp.int32)
        for i in range(1, n):
            best, row = (
                jnp.where(sizes[i] > best, sizes[i], best),
                jnp.where(sizes[i] > best, i, row),
            )
        row = lax.optimization_barrier(row)
        scale = lax.optimization_barrier(1 / choose(row, column))
        pivot_row = lax.optimization_barrier(choose(row, tableau) * scale[None])
        is_row = rows == row[None]
        cleared = tableau - column[:, None] * pivot_row[None]
        return jnp.where(is_row[:, None], pivot_row[None], cleared), jnp.where(is_row, k, owner)

    start = systems.transpose(1, 2, 0), jnp.full((n, count), -1, jnp.int32)
    tableau, owner = lax.fori_loop(jnp.int32(0), jnp.int32(n), clear_column, start)
    parts = [jnp.where(owner[i][None] == rows, tableau[i, n][None], 0) for i in range(n)]
    return reduce(jax.lax.add, parts).T
