"""Least squares with a rectangular matrix of any rank."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._linalg.dense import diagonal_matrix, matvec
from jaxcp._linalg.least_norm import solve_submatrix

_REFINEMENTS = 4


def damped_triangle(matrix: Array, right: Array, damping: Array) -> tuple[Array, Array]:
    """A triangular R and a vector c for which `|Rx - c|^2` differs by a constant from
    `|matrix @ x - right|^2 + damping |x|^2`.

    The normal equations would square the condition number, which float32 cannot afford.
    """
    n = matrix.shape[1]
    ridge = diagonal_matrix(jnp.full(n + 1, jnp.sqrt(damping)))[:n]
    stacked = jnp.concatenate([jnp.column_stack([matrix, right]), ridge])
    triangle = jnp.linalg.qr(stacked, mode="r")
    return triangle[:n, :n], triangle[:n, n]


def back_substitute(triangle: Array, right: Array) -> Array:
    return lax.linalg.triangular_solve(triangle, right[:, None], left_side=True)[:, 0]


def damped_least_squares(matrix: Array, right: Array, damping: Array) -> Array:
    """The x that minimises `|matrix @ x - right|^2 + damping |x|^2`."""
    return back_substitute(*damped_triangle(matrix, right, damping))


def refined_least_squares(matrix: Array, right: Array) -> Array:
    """The least-squares x, refined until each row of a consistent system holds to its own rounding.

    Entries should be of order one. Directions that only rounding tells apart are left alone.
    """
    m, n = matrix.shape
    ridge = 32 * float(jnp.finfo(matrix.dtype).eps) * jnp.eye(n, dtype=matrix.dtype)
    basis, triangle = jnp.linalg.qr(jnp.concatenate([matrix, ridge]))

    def refine(_: Array, x: Array) -> Array:
        return x + back_substitute(triangle, matvec(right - matvec(matrix, x), basis[:m]))

    return lax.fori_loop(0, _REFINEMENTS, refine, jnp.zeros(n, matrix.dtype))


def solve_ranked_rows(matrix: Array, right: Array, hard: Array, soft: Array) -> Array:
    """The least-norm x that fits the `hard` rows, and the `soft` ones where that leaves it free.

    Rows and columns should be of order one. Differentiable, since it is one square system in the
    misfits and x; the small diagonal keeps that from squaring the condition number.
    """
    (m, n), small = matrix.shape, float(jnp.finfo(matrix.dtype).eps) ** 0.25
    weights = jnp.where(hard, 1, jnp.full_like(right, small))
    weighted = weights[:, None] * matrix
    system = jnp.block(
        [
            [diagonal_matrix(jnp.full_like(right, small)), weighted],
            [weighted.T, jnp.zeros((n, n), matrix.dtype)],
        ]
    )
    chosen = jnp.concatenate([hard | soft, jnp.ones(n, bool)])
    return solve_submatrix(system, chosen, jnp.pad(weights * right, (0, n)))[m:]


def norm(values: Array, axis: int | None = None) -> Array:
    """The Euclidean norm, without overflow or underflow in the squares."""
    peak = jnp.max(jnp.abs(values), axis=axis, keepdims=True, initial=0)
    ratios = values / jnp.where(peak > 0, peak, 1)
    return jnp.squeeze(peak, axis) * jnp.sqrt((ratios * ratios).sum(axis=axis))
