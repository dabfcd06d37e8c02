"""Direct solves with a band matrix, in time and memory linear in its order."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._linalg.dense import argmax, entry
from jaxcp._xla.native import native_on_cpu

WIDEST = 12
"""The largest distance from the diagonal at which elimination is the method of choice."""


class Band(NamedTuple):
    """The entries of a matrix that lie near its diagonal."""

    diagonals: Array
    """Shape (2 * width + 1, n): `diagonals[width + k, i]` is the entry (i, i + k), or zero."""
    is_whole: Array | bool
    """Whether there are no others. Python's False says that the others are of low rank."""

    @property
    def width(self) -> int:
        return len(self.diagonals) // 2

    def widened(self, width: int) -> Array:
        return jnp.pad(self.diagonals, [(width - self.width,) * 2, (0, 0)])

    def spread(self, vector: Array) -> Array:
        """For each entry, the element of `vector` that belongs to its column."""
        return jnp.stack([shifted(vector, k) for k in range(-self.width, self.width + 1)])

    def transposed(self) -> "Band":
        offsets = range(-self.width, self.width + 1)
        mirrored = [shifted(self.diagonals[self.width - k], k) for k in offsets]
        return Band(jnp.stack(mirrored), self.is_whole)

    def solve(self, right: Array) -> Array:
        """Gaussian elimination with row pivoting. A singular band gives infinities or NaN."""
        if self.width == 0:
            return right / self.diagonals[0]
        size = jnp.abs(self.diagonals).max(axis=0)
        diagonals, right = self.diagonals / size[None, :], right / size
        if self.width == 1 and len(right) > 2:
            sub, main, above = diagonals
            return lax.linalg.tridiagonal_solve(sub, main, above, right[:, None])[:, 0]
        return _eliminate(jnp.concatenate([diagonals, right[None]]).T)


def shifted(vector: Array, offset: int) -> Array:
    """`vector[i + offset]` for each i, and zero beyond its ends."""
    offset = max(-len(vector), min(offset, len(vector)))
    return lax.pad(vector, jnp.zeros((), vector.dtype), [(-offset, offset, 0)])


@native_on_cpu
def _eliminate(rows: Array) -> Array:
    """Each row holds its band and then its right-hand side.

    A window of `width + 1` rows slides down. Rows of the identity before and after the matrix
    spare its two ends any special treatment.
    """
    width, dtype = rows.shape[1] // 2 - 1, rows.dtype
    places = jnp.arange(width + 1, dtype=jnp.int32)

    def slide(window: Array, row: Array) -> tuple[Array, Array]:
        window = jnp.concatenate([window, row[None]])
        place = argmax(jnp.abs(window[:, 0]))
        pivot = entry(window, place)
        pivot = pivot[1:] / pivot[0]
        rest = jnp.where((places == place)[:, None], window[:1], window)[1:]
        rest = rest[:, 1:] - rest[:, :1] * pivot[None, :]
        return jnp.concatenate([rest[:, :-1], jnp.zeros((width, 1), dtype), rest[:, -1:]], 1), pivot

    def substitute(known: Array, row: Array) -> tuple[Array, Array]:
        x = row[-1] - (row[:-1] * known).sum()
        return jnp.concatenate([x[None], known[:-1]]), x

    before = jnp.eye(width, 2 * width + 2, dtype=dtype)
    after = jnp.tile(jnp.eye(1, 2 * width + 2, width, dtype=dtype), (width, 1))
    _, upper = lax.scan(slide, before, jnp.concatenate([rows, after]))
    return lax.scan(substitute, jnp.zeros(2 * width, dtype), upper, reverse=True)[1][width:]
