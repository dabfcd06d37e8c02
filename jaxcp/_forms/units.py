"""Units in which the rows, the unknowns and the violation of a rectangular system are all one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._forms.base import largest
from jaxcp._linalg.least_squares import norm
from jaxcp._linalg.scaling import equilibrate


class Units(NamedTuple):
    """`rows * (K @ (columns * v) + c)` is the balanced system in the balanced unknown v."""

    rows: Array
    columns: Array

    def balance(self, K: Array) -> Array:
        return self.rows[:, None] * K * self.columns[None, :]


def unit_rows(K: Array, c: Array, singletons: Array, primal: int) -> Units:
    """Units that give each row of K length one, and zero weight to a row of zeros.

    Columns after the first `primal` belong to multipliers. They take the units of the rows that
    they enter, or the ratio of a cost to a constraint would pass for a property of the problem.
    """
    # A row that only repeats one unknown would pin that unknown's unit to one.
    informative = jnp.where(singletons[:, None], 0, K)
    own, coupling = informative[:, :primal], informative[:, primal:]
    _, columns = equilibrate(own * _reciprocal(norm(own, 1))[:, None])
    rows = _reciprocal(norm(own * columns[None, :], 1))
    if coupling.size:
        # In a linear program the multipliers meet nothing but constants.
        costs = jnp.where((coupling != 0).any(axis=1), c, 0)
        ratio = _or_one(largest(rows * c)) / _or_one(largest(costs))
        sizes = norm(rows[:, None] * coupling, 0)
        sizes = jnp.where(sizes > 0, sizes, ratio * norm(coupling, 0))
        columns = jnp.concatenate([columns, 1 / _or_one(sizes)])
    return Units(_reciprocal(norm(K * columns[None, :], 1)), columns)


def at_level(units: Units, c: Array, violation: Array) -> Units:
    """Rescale so that `violation`, that of the origin in the given units, becomes one."""
    level = _or_one(jnp.where(violation > 0, violation, largest(units.rows * c)))
    rows = jnp.where(units.rows > 0, units.rows / level, 1 / _or_one(jnp.abs(c)))
    return Units(rows, units.columns * level)


def _reciprocal(values: Array) -> Array:
    return jnp.where(values > 0, 1 / values, 0)


def _or_one(values: Array) -> Array:
    return jnp.where((values > 0) & (values < jnp.inf), values, 1)
