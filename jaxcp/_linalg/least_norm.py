"""Differentiable, batch-aware solves that give the least-norm answer for a singular matrix."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.pytree import is_concrete
from jaxcp._batch.stack import Stack, map_instances, on_stacks, revise_instances
from jaxcp._linalg.block import masked, solve_block
from jaxcp._linalg.dense import SMALL, matmul, matvec
from jaxcp._linalg.scaling import equilibrate


def solve_submatrix(matrix: Array, chosen: Array, right: Array) -> Array:
    """Solve with the chosen rows and columns of a square matrix; the other unknowns are zero.

    Entries outside the block are never read, so they may be NaN.
    """

    def product(x: Array) -> Array:
        return jnp.where(chosen, matvec(matrix, jnp.where(chosen, x, 0)), 0)

    def solve(transpose: bool, _: object, right: Array) -> Array:
        return on_stacks(partial(_solve_stack, transpose))((matrix, chosen, right))

    return lax.custom_linear_solve(product, right, partial(solve, False), partial(solve, True))


def _solve_stack(transpose: bool, stack: Stack) -> Array:
    """Axes along which only the right-hand side varies, as in a Jacobian, share a factorisation."""
    matrix, chosen, right = stack.tree
    depth, n = len(stack.shape), right.shape[-1]
    shared = [axis for axis in range(depth) if matrix.shape[axis] == chosen.shape[axis] == 1]
    own = tuple(1 if axis in shared else length for axis, length in enumerate(stack.shape))
    trailing = range(-len(shared), 0)
    widths = [stack.shape[axis] for axis in shared]
    columns = jnp.moveaxis(jnp.broadcast_to(right, (*stack.shape, n)), shared, trailing)
    if columns.size == 0:
        return jnp.zeros((*stack.shape, n), right.dtype)
    systems = Stack((matrix, chosen, columns.reshape(*own, n, -1)), own)
    solutions, doubtful = _eliminate_all(transpose, systems)
    if not is_concrete(doubtful) or doubtful.any():
        solutions = _decompose_doubtful(transpose, systems, solutions, doubtful)
    solutions = solutions.reshape(*columns.shape[: depth - len(shared)], n, *widths)
    return jnp.moveaxis(solutions, trailing, shared)


@partial(jax.jit, static_argnums=0)
def _eliminate_all(transpose: bool, systems: Stack) -> tuple[Array, Array]:
    def eliminate(system: tuple[Array, ...]) -> tuple[Array, Array]:
        matrix, chosen, right = system
        solution, sound = solve_block(matrix, chosen, right, transpose)
        return solution, ~sound

    return map_instances(eliminate, systems, is_native=systems.tree[0].shape[-1] <= SMALL)


@partial(jax.jit, static_argnums=0)
def _decompose_doubtful(
    transpose: bool, systems: Stack, solutions: Array, doubtful: Array
) -> Array:
    def decompose(system: tuple[Array, ...], _: Array) -> Array:
        matrix, chosen, right = system
        solution = least_norm(masked(matrix.T if transpose else matrix, chosen), right)
        return jnp.where(chosen[:, None], solution, 0)

    return revise_instances(decompose, systems, solutions, doubtful)


def least_norm(matrix: Array, right: Array) -> Array:
    """`pinv(matrix) @ right` for a square matrix, with the rank judged after equilibration.

    Judged on the raw matrix, a block in small units would pass for a null space.
    """
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    rows, columns = equilibrate(matrix)
    left, values, right_t = jnp.linalg.svd(rows[:, None] * matrix * columns[None, :])
    kept = values > 8 * len(matrix) ** 0.5 * float(jnp.finfo(matrix.dtype).eps) * values[0]

    def without_null_part(vectors: Array, x: Array) -> Array:
        basis = jnp.where(kept[None, ::-1], 0, jnp.linalg.qr(vectors[:, ::-1])[0])
        return x - matmul(basis, matmul(basis.T, x))

    x = rows[:, None] * without_null_part(rows[:, None] * left, right)
    x = jnp.where(kept, 1 / values, 0)[:, None] * matmul(left.T, x)
    x = columns[:, None] * matmul(right_t.T, x)
    return without_null_part(columns[:, None] * right_t.T, x)
