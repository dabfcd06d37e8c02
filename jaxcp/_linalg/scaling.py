"""Diagonal scaling."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._linalg.dense import logarithm, matvec

_SWEEPS = 16


def equilibrate(matrix: Array) -> tuple[Array, Array]:
    """Powers of two that bring the sum of magnitudes in each row and column near one.

    Rows and columns are updated together, so where `|matrix|` is symmetric the two are equal.
    """
    magnitudes = jnp.abs(matrix)

    def balance(scale: Array, sums: Array) -> Array:
        return jnp.where(sums > 0, jnp.sqrt(scale) / jnp.sqrt(sums), scale)

    def sweep(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = scales
        return (
            balance(rows, matvec(magnitudes, columns)),
            balance(columns, matvec(magnitudes.T, rows)),
        )

    ones = tuple(jnp.ones(length, matrix.dtype) for length in matrix.shape)
    rows, columns = lax.fori_loop(0, _SWEEPS, sweep, ones)
    return power_of_two(rows), power_of_two(columns)


def power_of_two(value: Array) -> Array:
    """The largest power of two not above `value`; one where that is zero or not finite."""
    info = jnp.finfo(value.dtype)
    power = lax.bitcast_convert_type(logarithm(value) >> info.nmant << info.nmant, value.dtype)
    return jnp.where((power > 0) & (power < jnp.inf), power, 1)
