"""Which of the homogeneous inequalities `Tx >= 0` can only hold with equality, by pivoting."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._linalg.dense import entry, logarithm, pick

IGNORED, LAST, SIGNED, EQUATION = range(4)


class Tableau(NamedTuple):
    """Rows of a length near one, as functions of coordinates that pivots change.

    A coordinate is free, or else it is the value of its owner, a row, and so is not negative.
    """

    entries: Array
    owners: Array
    """The row for each coordinate, or -1."""
    zero: Array
    """The coordinates that must vanish."""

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


def find_equalities(entries: Array, kinds: Array, tolerance: float) -> Tableau:
    """Pivot until the coordinates that are not `zero` span the cone in which each EQUATION vanishes
    and no SIGNED row is negative. Entries below the tolerance count as rounding.

    This is the criss-cross method, which looks for a point where each signed row that can be
    positive is so. It tries the one whose coordinates with owners are all one. A row that no
    coordinate can raise vanishes on the cone, and so does each coordinate that lowers it.

    Then the LAST rows vanish too. The signed rows that still own a coordinate are independent, and
    they span the signed rows on what is left of the cone.
    """
    (count, width), bits = entries.shape, jnp.finfo(entries.dtype).bits
    columns = jnp.arange(width, dtype=jnp.int32)

    def merits(sizes: Array, rank: Array) -> Array:
        """Integers that order by `rank`, from 0 to 3, and then by size."""
        return (logarithm(sizes) >> 2) + (rank.astype(f"int{bits}") << bits - 3)

    def step(state: tuple[Tableau, Array, Array]) -> tuple[Tableau, Array, Array]:
        tableau, last_kind, steps = state
        (entries, owners, zero), sizes = tableau, tableau.sizes()
        free = owners < 0
        owned = ~free & ~zero
        # A row with an entry in a free coordinate counts as negative, so that it takes that over.
        unowned = jnp.where(jnp.abs(entries) > tolerance, -jnp.inf, jnp.zeros_like(entries))
        values = jnp.where(free[None, :], unowned, jnp.where(zero[None, :], 0, entries)).sum(axis=1)
        is_open = jnp.where(kinds == SIGNED, (values <= tolerance) & (last_kind > LAST), kinds > 0)
        row, is_found = pick(merits(sizes, kinds), is_open & (sizes > tolerance))

        line, kind = entry(entries, row), entry(kinds, row)
        is_found &= (kind > LAST) | owned.any()
        usable, is_signed = ~zero & (jnp.abs(line) > tolerance) & is_found, kind == SIGNED
        column, raises = pick(
            merits(jnp.abs(line), free), usable & (free | ~is_signed | (line > 0))
        )
        is_new = (columns == column) & raises
        zero |= jnp.where(raises, is_new & ~is_signed, usable)
        tableau = Tableau(pivot(entries, row, column, raises), jnp.where(is_new, row, owners), zero)
        return tableau, kind, jnp.where(is_found, steps - 1, 0)

    tableau = Tableau(entries, jnp.full(width, -1, jnp.int32), jnp.zeros(width, bool))
    start = tableau, jnp.int32(EQUATION), jnp.int32(8 * min(count, width) + 16)
    return lax.while_loop(lambda state: state[2] > 0, step, start)[0]
