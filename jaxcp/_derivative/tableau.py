"""Which of the homogeneous inequalities `Tx >= 0` can only hold with equality, by pivoting."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._linalg.dense import entry, logarithm, matvec, pick


class Tableau(NamedTuple):
    """Rows of a length near one, as functions of coordinates that pivots change.

    A coordinate is free, or else it is the value of its owner, a row, and so is not negative.
    """

    entries: Array
    owners: Array
    """The row for each coordinate, or -1."""
    zero: Array
    """The coordinates that must vanish."""

    @classmethod
    def of(cls, entries: Array) -> Self:
        width = entries.shape[1]
        return cls(entries, jnp.full(width, -1, jnp.int32), jnp.zeros(width, bool))

    def sizes(self) -> Array:
        """For each row, how far it can be from zero."""
        return jnp.where(self.zero[None, :], 0, jnp.abs(self.entries)).max(axis=1)


def pivot(entries: Array, row: Array, column: Array, is_wanted: Array) -> Array:
    """The entries after the value of `row` has taken the place of a coordinate."""
    line, is_column = entry(entries, row), jnp.arange(entries.shape[1], dtype=jnp.int32) == column
    factors = jnp.where(is_wanted, jnp.where(is_column, line - 1, line) / entry(line, column), 0)
    # The barrier keeps the gathers out of the loop over the whole tableau.
    old, factors = lax.optimization_barrier((entry(entries, column, 1), factors))
    return entries - old[:, None] * factors[None, :]


def find_equalities(
    tableau: Tableau, equations: Array, signed: Array, then_zero: Array, tolerance: float
) -> Tableau:
    """Pivot until the coordinates that are not `zero` span the cone in which the `equations` vanish
    and the `signed` rows are not negative. Entries below the tolerance count as rounding.

    This is the criss-cross method, which looks for a point where each signed row that can be
    positive is so. It tries the one whose coordinates with owners are all one. A row that no
    coordinate can raise vanishes on the cone, and so does each coordinate that lowers it.

    Last, the rows `then_zero` vanish too. The signed rows that then still own a coordinate are
    independent, and they span the signed rows on what is left of the cone.
    """
    count, width = tableau.entries.shape
    dtype, columns = tableau.entries.dtype, jnp.arange(width, dtype=jnp.int32)

    def merits(sizes: Array, rank: Array) -> Array:
        """Integers that order by `rank`, from 0 to 2, and then by size."""
        return (logarithm(sizes) >> 2) + (rank.astype(f"int{bits}") << bits - 3)

    def step(state: tuple[Tableau, Array, Array]) -> tuple[Tableau, Array, Array]:
        tableau, signed, steps = state
        (entries, owners, zero), sizes = tableau, tableau.sizes()
        free = owners < 0
        owned = ~free & ~zero
        is_open = matvec(entries, owned.astype(dtype)) <= tolerance
        is_open |= jnp.where(free[None, :], jnp.abs(entries), 0).max(axis=1) > tolerance
        is_open = equations | (signed & is_open) | (then_zero & owned.any())
        rank = jnp.where(equations, 2, signed.astype(jnp.int32))
        row, is_found = pick(merits(sizes, rank), is_open & (sizes > tolerance))

        line, is_signed = entry(entries, row), entry(rank, row) == 1
        usable = ~zero & (jnp.abs(line) > tolerance) & is_found
        column, raises = pick(
            merits(jnp.abs(line), free), usable & (free | ~is_signed | (line > 0))
        )
        is_new = (columns == column) & raises
        zero |= jnp.where(raises, is_new & ~is_signed, usable)
        tableau = Tableau(pivot(entries, row, column, raises), jnp.where(is_new, row, owners), zero)
        signed &= entry(rank, row) > 0
        return tableau, signed, jnp.where(is_found, steps - 1, 0)

    bits = jnp.finfo(dtype).bits
    most = jnp.where((equations | signed).any(), jnp.int32(8 * min(count, width) + 16), 0)
    return lax.while_loop(lambda state: state[2] > 0, step, (tableau, signed, most))[0]
