"""Solve many small systems in step, with the batch on the last axis, where it vectorises."""

from functools import partial, reduce

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._xla.native import native_on_cpu
from jaxcp._xla.stack import Stack, on_stacks

_LARGEST_UNROLLED = 20  # compile time grows with the order


def solve_in_lanes(matrix: Array, right: Array) -> Array:
    """`matrix^-1 right` for one small system, meant to be under `vmap`. It has no derivative."""
    return on_stacks(partial(_solve_stack))(jnp.concatenate([matrix, right[:, None]], axis=1))


def _solve_stack(stack: Stack) -> Array:
    n = stack.tree.shape[-2]
    systems = jnp.broadcast_to(stack.tree, (*stack.shape, n, n + 1)).reshape(-1, n, n + 1)

    def with_exchanges() -> Array:
        return jnp.linalg.solve(systems[..., :n], systems[..., n:])[..., 0]

    if n > _LARGEST_UNROLLED or len(systems) == 1:
        return with_exchanges().reshape(*stack.shape, n)
    # Most Jacobians need no row exchanges, which in lanes would cost more than the arithmetic.
    x, is_sound = native_on_cpu(_eliminate_in_order)(systems)
    x = lax.cond(
        is_sound.all(), lambda: x, lambda: jnp.where(is_sound[:, None], x, with_exchanges())
    )
    return x.reshape(*stack.shape, n)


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
