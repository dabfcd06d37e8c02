"""Diagonal scaling."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.arrays import namespace, repeat
from jaxcp._linalg.dense import logarithm, magnitude_matvec, matmul, matvec

SWEEPS = 16


def balancing_weights(line_sizes: Callable[[Any], Any], weights: Any, sweeps: int) -> Any:
    """Ruiz's iteration, in JAX or NumPy, from these weights to ones that give each line size one.

    `line_sizes(w)` gives a norm of each line, with the weights of the lines that cross it applied.
    """
    xp = namespace(weights)

    def sweep(_: Any, weights: Any) -> Any:
        sizes = line_sizes(weights)
        return xp.where(sizes > 0, xp.sqrt(weights) / xp.sqrt(sizes), weights)

    return repeat(xp, sweeps, sweep, weights)


def equilibrate(matrix: Array) -> tuple[Array, Array]:
    """Powers of two that bring the sum of magnitudes in each row and column near one.

    Asking for that outright has no answer for many patterns, such as more constraints than
    unknowns, and the scales would drift apart. So the sweeps first bring the *mean* of each line's
    nonzero entries to one. That has one answer, whatever the units of the rows and columns.
    Where `|matrix|` is symmetric the two scales are equal.
    """
    magnitudes = jnp.abs(matrix)
    pattern = (matrix != 0).astype(matrix.dtype)
    in_rows, in_columns = pattern.sum(axis=1), pattern.sum(axis=0)

    def sweep(number: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        def balance(scale: Array, sums: Array, counts: Array) -> Array:
            sums = jnp.where(number < SWEEPS - 2, sums / counts, sums)
            return jnp.where(sums > 0, jnp.sqrt(scale) * lax.rsqrt(sums), scale)

        rows, columns = scales
        return (
            balance(rows, matvec(magnitudes, columns), in_rows),
            balance(columns, matmul(rows, magnitudes), in_columns),
        )

    ones = tuple(jnp.ones(length, matrix.dtype) for length in matrix.shape)
    rows, columns = lax.fori_loop(0, SWEEPS, sweep, ones)
    return power_of_two(rows), power_of_two(columns)


def own_units(matrix: Array, point: Array) -> tuple[Array, Array]:
    """Scales for a balanced matrix, after which no unknown or row's terms are much above one.

    Nearly dependent constraints have huge multipliers. In these units their condition number is
    not squared, and a small ridge is small beside each unknown.
    """
    columns = power_of_two(jnp.maximum(jnp.abs(point), 1))
    return 1 / power_of_two(jnp.maximum(magnitude_matvec(matrix, columns), 1)), columns


def power_of_two(value: Array) -> Array:
    """The largest power of two not above `value`; one where that is zero or not finite."""
    info = jnp.finfo(value.dtype)
    power = lax.bitcast_convert_type(logarithm(value) >> info.nmant << info.nmant, value.dtype)
    return jnp.where((power > 0) & (power < jnp.inf), power, 1)
