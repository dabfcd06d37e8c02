"""The tableau of `w = Ax + b + t d` with `w, x, t >= 0`, on which Lemke's method pivots."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.noise import noise
from jaxcp._base.precision import epsilon
from jaxcp._forms.base import largest
from jaxcp._linalg.dense import argmax, entry, exchange, factor, first_index, matmul, matvec


class Tableau(NamedTuple):
    """Variables are labelled i for `w_i`, m + i for `x_i`, and 2m for the artificial `t`."""

    entries: Array
    """Each basic variable's slopes in the m + 1 others, then its value, then its tie-breaker."""
    rows: Array
    """The labels of the basic variables."""
    columns: Array
    """The labels of the others."""

    @property
    def size(self) -> int:
        return len(self.rows)

    @property
    def values(self) -> Array:
        return self.entries[:, -2]

    @property
    def artificial_row(self) -> Array:
        return first_index(self.rows == 2 * self.size)

    def x(self) -> Array:
        return jnp.where(self._holds_x(), self.values[:, None], 0).sum(axis=0)

    def basic_x(self) -> Array:
        return self._holds_x().any(axis=0)

    def _holds_x(self) -> Array:
        return self.rows[:, None] == self.size + indices(self.size)[None, :]

    def blocking_row(self, column: Array, first: Array) -> tuple[Array, Array]:
        """The row that first reaches zero as a column enters, and whether there is one.

        On a path's `first` pivot it is instead the last row to become feasible. Among ties `t`
        leaves if it can, and otherwise the tie-breaker decides: it acts as an infinitesimal,
        generic perturbation of b, so that the order is lexicographic and no basis recurs.
        """
        eps, slopes = epsilon(self.entries.dtype), entry(self.entries, column, 1)
        rates = jnp.where(first, slopes, -slopes)
        values = jnp.where(first, self.values, jnp.maximum(self.values, 0))
        blocks = rates > eps**0.7 * jnp.maximum(largest(slopes), 1)
        reach = jnp.where(blocks, (values + eps**0.85 * largest(values)) / rates, jnp.inf).min()
        tied = blocks & (values / rates <= reach)
        order = jnp.where(self.rows == 2 * self.size, -jnp.inf, self.entries[:, -1] / rates)
        tied &= rates >= eps**0.25 * jnp.where(tied, rates, 0).max()
        return argmax(jnp.where(tied, -order, -jnp.inf)), tied.any() & (~first | (reach < 0))

    def covered_by(self, column: Array) -> "Tableau":
        """With a copy of that column as the slopes in `t`, which must not be basic yet."""
        slopes = entry(self.entries, column, 1)[:, None]
        is_artificial = indices(self.size + 3) == self.size
        return self._replace(entries=jnp.where(is_artificial[None, :], slopes, self.entries))

    def pivot(self, row: Array, column: Array) -> "Tableau":
        """Exchange two variables, or none if both indices are -1."""
        return Tableau(
            exchange(self.entries, row, column),
            jnp.where(indices(self.size) == row, entry(self.columns, column), self.rows),
            jnp.where(indices(self.size + 1) == column, entry(self.rows, row), self.columns),
        )


def complementary_tableau(A: Array, b: Array, basic: Array, d: Array, seed: Array) -> Tableau:
    """The tableau, factored afresh, in which the chosen `x_i` and the other `w_i` are basic."""
    identity = jnp.eye(len(b), dtype=b.dtype)
    basis = jnp.where(basic[None, :], -A, identity)
    inverse = factor(basis).solve(identity)
    slopes = matmul(inverse, jnp.where(basic[None, :], -identity, A))
    return assemble(slopes, _refined(inverse, basis, b), basic, d, seed)


def assemble(slopes: Array, values: Array, basic: Array, d: Array, seed: Array) -> Tableau:
    m = len(values)
    extras = jnp.stack([d, values, 1 + noise(m, -1 - seed, values.dtype)], axis=1)
    return Tableau(
        jnp.concatenate([slopes, extras], axis=1),
        jnp.where(basic, m + indices(m), indices(m)),
        jnp.append(jnp.where(basic, indices(m), m + indices(m)), jnp.int32(2 * m)),
    )


def artificial_prices(A: Array, d: Array, tableau: Tableau) -> Array:
    """The weights y on the equations under which only `t` remains of the basic variables.

    If no pivot can lower `t`, then `y >= 0`, `A'y <= 0` and `b'y = -t`: a Farkas certificate.
    """
    m, rows = tableau.size, tableau.rows
    equations = jnp.concatenate([jnp.eye(m, dtype=A.dtype), -A.T, -d[None, :]])
    basis = equations.at[rows].get(mode="promise_in_bounds")
    # The tableau holds the inverse of the basis: in the columns of the w_i that are not basic.
    holds_w = (tableau.columns[:, None] == indices(m)[None, :]).astype(A.dtype)
    inverse = (rows[:, None] == indices(m)[None, :]).astype(A.dtype)
    inverse -= matmul(tableau.entries[:, : m + 1], holds_w)
    return -_refined(inverse.T, basis, (rows == 2 * m).astype(A.dtype))


def _refined(inverse: Array, matrix: Array, right: Array) -> Array:
    def refine(_: Array, x: Array) -> Array:
        return x + matvec(inverse, right - matvec(matrix, x))

    return lax.fori_loop(0, 4, refine, jnp.zeros_like(right))


def indices(length: int) -> Array:
    return jnp.arange(length, dtype=jnp.int32)
