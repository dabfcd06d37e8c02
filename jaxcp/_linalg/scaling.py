"""Diagonal scaling."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.arrays import namespace, repeat
from jaxcp._linalg.dense import logarithm, magnitude_matvec, matmul, matvec

SWEEPS = 16


def balancing_weights(line_sizes: Callable[[Any, Any], Any], ones: Any, sweeps: int) -> Any:
    """Ruiz's iteration, in JAX or NumPy: weights that bring the size of each row or column to one.

    `line_sizes(sweep, weights)` gives a norm of each, with the weights of those that cross it.
    """
    xp = namespace(jax.tree.leaves(ones)[0])

    def balance(weights: Any, sizes: Any) -> Any:
        inverse_root = lax.rsqrt(sizes) if xp is jnp else xp.where(sizes > 0, sizes, 1) ** -0.5
        return xp.where(sizes > 0, xp.sqrt(weights) * inverse_root, weights)

    return repeat(xp, sweeps, lambda k, w: jax.tree.map(balance, w, line_sizes(k, w)), ones)


def equilibrate(matrix: Array) -> tuple[Array, Array]:
    """Powers of two that bring the sum of magnitudes in each row and column near one.

    Asking for that outright has no answer for many patterns, such as more constraints than
    unknowns, and the scales would drift apart. So the sweeps first bring the *mean* of each line's
    nonzero entries to one. That has one answer, whatever the units of the rows and columns.
    Where `|matrix|` is symmetric the two scales are equal.
    """
    magnitudes = jnp.abs(matrix)
    pattern = (matrix != 0).astype(matrix.dtype)
    counts = pattern.sum(axis=1), pattern.sum(axis=0)

    def sizes(sweep: Array, scales: tuple[Array, Array]) -> tuple[Array, ...]:
        sums = matvec(magnitudes, scales[1]), matmul(scales[0], magnitudes)
        pairs = zip(sums, counts, strict=True)
        return tuple(jnp.where(sweep < SWEEPS - 2, each / count, each) for each, count in pairs)

    ones = tuple(jnp.ones(length, matrix.dtype) for length in matrix.shape)
    rows, columns = balancing_weights(sizes, ones, SWEEPS)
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
