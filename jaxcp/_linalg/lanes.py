"""Solve many small systems in step, with the batch on the last axis, where it vectorises."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.native import native_on_cpu
from jaxcp._batch.stack import Stack, on_stacks

_LARGEST_UNROLLED = 20  # compile time grows with the order


def solve_in_lanes(matrix: Array, right: Array) -> Array:
    """`matrix^-1 right` for one small system, meant to be under `vmap`. It has no derivative."""
    return on_stacks(partial(_solve_stack))(jnp.concatenate([matrix, right[:, None]], axis=1))


def _solve_stack(stack: Stack) -> Array:
    n = stack.tree.shape[-2]
    systems = jnp.broadcast_to(stack.tree, (*stack.shape, n, n + 1)).reshape(-1, n, n + 1)
    solve = _with_optimism if n <= _LARGEST_UNROLLED and len(systems) > 1 else _eliminate
    return native_on_cpu(solve)(systems).reshape(*stack.shape, n)


def _with_optimism(systems: Array) -> Array:
    """Most Jacobians need no row exchanges, which in lanes cost more than the arithmetic."""
    x, is_sound = _eliminate_in_order(systems)
    return lax.cond(
        is_sound.all(), lambda: x, lambda: jnp.where(is_sound[:, None], x, _eliminate(systems))
    )


def _eliminate_in_order(systems: Array) -> tuple[Array, Array]:
    """Gauss-Jordan elimination down the diagonal, and in which lanes it proved accurate."""
    n = systems.shape[1]
    tableau = original = systems.transpose(1, 2, 0)
    rows = jnp.arange(n, dtype=jnp.int32)[:, None, None]
    for k in range(n):  # unrolled, so that each step can drop its column
        row = lax.optimization_barrier(tableau[k : k + 1, 1:] / tableau[k : k + 1, :1])
        cleared = jnp.where(rows == k, row, tableau[:, 1:] - tableau[:, :1] * row)
        tableau = lax.optimization_barrier(cleared)
    x, right = tableau[:, 0], original[:, n]
    misfit = reduce(lax.sub, [original[:, k] * x[k : k + 1] for k in range(n)], right)
    margin = float(jnp.finfo(x.dtype).eps) ** 0.5 * jnp.abs(right) - jnp.abs(misfit)
    return x.T, margin.sum(axis=0) >= 0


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
