"""Sparse matrices, stored so that a product is mostly streaming arithmetic.

A scatter costs several times as much as a shifted read, and a gather lies between. So well-filled
diagonals are stored as such, other entries in rows padded to one length, and only what sticks out
of those, such as a few dense rows, as loose triplets.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._base.inputs import on_device
from jaxcp._linalg.banded import WIDEST, Band, shifted
from jaxcp._linalg.operators import Stored
from jaxcp._linalg.pattern import Placement, Route

_MOST_DIAGONALS = 32
_LONGEST_ROW = 32
_LOW_RANK = 8
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Entries(NamedTuple):
    """Values and their columns. Without `rows` they have shape (width, n): a column for a row."""

    rows: Any
    columns: Any
    values: Array

    def positions(self) -> tuple[Array, Array]:
        if self.rows is None:
            return lax.broadcasted_iota(jnp.int32, self.columns.shape, 1), self.columns
        return self.rows, self.columns

    def add_product(self, total: Array, x: Array) -> Array:
        if self.rows is not None:
            terms = self.values * x.at[self.columns].get(**_UNCHECKED)
            return total.at[self.rows].add(terms, **_UNCHECKED)
        for columns, values in zip(self.columns, self.values, strict=True):
            total += values * x.at[columns].get(**_UNCHECKED)
        return total


class SparseMatrix(Stored):
    """`diagonals[k, i]` is the entry `(i, i + offsets[k])`. The main diagonal comes first."""

    _static: ClassVar[tuple[str, ...]] = ("offsets", "is_narrow", "route")
    offsets: Any
    is_narrow: bool
    """Whether the diagonals are near the main one, and any other entries are of low rank."""
    route: Route = Route.ITERATE
    diagonals: Array
    others: tuple[Entries, ...]

    def __init__(self, **fields: Any) -> None:
        self._assign(**fields)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of release 3294223 may hold a flag that would now be taken for an array.
        self._assign(**{name: value for name, value in state.items() if name != "is_monotone"})

    @property
    def example(self) -> Any:
        *batch, _, size = self.diagonals.shape
        return jax.ShapeDtypeStruct((*batch, size), self.diagonals.dtype)

    @property
    def is_diagonal(self) -> bool:
        return self.diagonals.shape[-2] == 1 and not self.others

    def __matmul__(self, x: Array) -> Array:
        x = jnp.asarray(x, self.dtype)
        reach = max(map(abs, self.offsets))
        padded = jnp.pad(x, reach)
        views = (padded[reach + k : reach + k + len(x)] for k in self.offsets)
        total = functools.reduce(operator.add, map(operator.mul, self.diagonals, views))
        for part in self.others:
            total = part.add_product(total, x)
        return total

    def diagonal(self) -> Array:
        return self.diagonals[0]

    def scaled(self, rows: Array, columns: Array, shift: Array | None = None) -> "SparseMatrix":
        # Products are limited by memory traffic, so the factors are folded into the entries.
        def rescale(i: Array, j: Array, values: Array) -> Array:
            return rows.at[i].get(**_UNCHECKED) * values * columns.at[j].get(**_UNCHECKED)

        matrix = self.map(rescale)
        if shift is None:
            return matrix
        return matrix._replace(diagonals=matrix.diagonals.at[0].add(shift))

    def band(self) -> Band | None:
        if not self.is_narrow:
            return None
        width = max(map(abs, self.offsets))
        stored = dict(zip(self.offsets, self.diagonals, strict=True))
        rows = [stored.get(k, 0 * self.ones) for k in range(-width, width + 1)]
        return Band(jnp.stack(rows), not self.others)

    def _parts(self) -> tuple[Entries, ...]:
        rows = lax.broadcasted_iota(jnp.int32, self.diagonals.shape, 1)
        columns = rows + jnp.asarray(self.offsets, jnp.int32)[:, None]
        return Entries(None, jnp.clip(columns, 0, self.shape[-1] - 1), self.diagonals), *self.others

    def entries(self) -> tuple[Array, Array, Array]:
        triplets = [(*part.positions(), part.values) for part in self._parts()]
        rows, columns, values = (
            jnp.concatenate([each.ravel() for each in field])
            for field in zip(*triplets, strict=True)
        )
        return rows, columns, values

    def entries_to_factor(self) -> tuple[Array, Array, Array]:
        """`entries`, with any padding moved to the diagonal, where it causes no fill."""
        rows, columns, values = self.entries()
        if self.route is Route.FACTOR:
            return rows, columns, values
        return rows, jnp.where(values == 0, rows, columns), values

    def map(self, function: Callable[[Array, Array, Array], Array]) -> "SparseMatrix":
        first, *others = (
            part._replace(values=function(*part.positions(), part.values)) for part in self._parts()
        )
        return self._replace(diagonals=first.values, others=tuple(others))


class TracedSparseMatrix(SparseMatrix):
    """For a pattern that is unknown while tracing: the offsets are data, chosen at run time.

    There is room for every entry among the triplets, which are skipped unless `overflows`.
    """

    _static = ("is_narrow",)
    route = Route.UNKNOWN
    overflows: Array

    def __matmul__(self, x: Array) -> Array:
        x = jnp.asarray(x, self.dtype)
        padded, size, total = jnp.pad(x, len(x)), len(x), self.diagonals[0] * x
        for k, diagonal in zip(self.offsets[1:], self.diagonals[1:], strict=True):
            view = lax.dynamic_slice_in_dim(padded, size + k, size, allow_negative_indices=False)
            total += diagonal * view
        return lax.cond(self.overflows, self.others[0].add_product, lambda y, _: y, total, x)

    def band(self) -> Band | None:
        if not self.is_narrow:
            return None
        width = len(self.diagonals) // 2
        places = jnp.arange(-width, width + 1, dtype=jnp.int32)
        matches = places[:, None, None] == self.offsets[None, :, None]
        outside = (jnp.abs(self.offsets) > width)[:, None] & (self.diagonals != 0)
        rows = jnp.where(matches, self.diagonals[None], 0).sum(axis=1)
        return Band(rows, ~self.overflows & ~outside.any())


def from_known_pattern(size: int, rows: Any, columns: Any, values: Any) -> SparseMatrix:
    """The matrix of NumPy positions, in any order and with repeats, and values of any kind."""
    rows, shifts = rows.astype(np.int64), columns.astype(np.int64) - rows
    offsets = _worthwhile_offsets(size, shifts)
    lookup = np.full(2 * size, -1, np.int32)
    lookup[offsets + size] = np.arange(len(offsets))
    diagonal = lookup[shifts + size]
    slots, aside = diagonal * np.int64(size) + rows, diagonal < 0

    keys, members = np.unique(rows[aside] * size + columns[aside], return_inverse=True)
    other_rows, other_columns = (part.astype(np.int32) for part in np.divmod(keys, size))
    places = np.arange(len(keys)) - np.searchsorted(other_rows, other_rows)
    # A further place in every row pays while it spares a scatter for a fifth of them.
    width = min(int((np.bincount(places) >= size / 5).sum()), _LONGEST_ROW)
    loose = places >= width
    middle, end = len(offsets) * size, (len(offsets) + width) * size
    other_slots = np.where(loose, end + np.cumsum(loose) - 1, middle + places * size + other_rows)
    slots[aside] = other_slots[members]

    if isinstance(values, np.ndarray):
        stored: Any = np.bincount(slots, values, end + loose.sum()).astype(values.dtype)
    else:
        stored = jnp.zeros(end + loose.sum(), values.dtype).at[slots.astype(np.int32)].add(values)
    others = []
    if width:
        padded = np.tile(np.arange(size, dtype=np.int32), (width, 1))
        padded[places[~loose], other_rows[~loose]] = other_columns[~loose]
        others.append(Entries(None, padded, stored[middle:end].reshape(width, size)))
    if loose.any():
        others.append(Entries(other_rows[loose], other_columns[loose], stored[end:]))
    matrix = SparseMatrix(
        offsets=tuple(offsets.tolist()),
        is_narrow=bool(np.abs(offsets).max() <= WIDEST) and _is_low_rank(other_rows, other_columns),
        diagonals=stored[:middle].reshape(-1, size),
        others=tuple(others),
    )
    return jax.tree.map(on_device, matrix)


def from_placement(placement: Placement, values: Any) -> SparseMatrix:
    """A matrix that will be factored. It has few products, and triplets compile fastest."""
    pattern = placement.pattern
    if isinstance(values, np.ndarray):
        summed: Any = placement.gather(values).astype(values.dtype)
    else:
        slots = placement.slots.astype(np.int32)
        summed = jnp.zeros(len(pattern.keys), values.dtype).at[slots].add(values)
    loose = np.flatnonzero(pattern.rows != pattern.columns)
    rows, columns = (each[loose].astype(np.int32) for each in (pattern.rows, pattern.columns))
    matrix = SparseMatrix(
        offsets=(0,),
        is_narrow=False,
        route=Route.FACTOR,
        diagonals=summed[pattern.diagonal][None],
        others=(Entries(rows, columns, summed[loose]),),
    )
    return jax.tree.map(on_device, matrix)


def from_triplets(size: int, rows: Array, columns: Array, values: Array) -> SparseMatrix:
    """The same for positions that may be traced."""
    is_diagonal = rows == columns
    diagonal = jnp.zeros(size, values.dtype).at[rows].add(jnp.where(is_diagonal, values, 0))
    others = (Entries(rows, columns, jnp.where(is_diagonal, 0, values)),)
    return SparseMatrix(
        offsets=(0,), is_narrow=False, route=Route.FACTOR, diagonals=diagonal[None], others=others
    )


def _worthwhile_offsets(size: int, shifts: np.ndarray) -> np.ndarray:
    counts = np.bincount(shifts + size, minlength=2 * size)
    counts[size] = 0
    offsets = np.flatnonzero(counts) - size
    if np.abs(offsets).max(initial=0) > WIDEST:
        fullest = offsets[np.argsort(-counts[offsets + size], kind="stable")[:_MOST_DIAGONALS]]
        offsets = np.sort(fullest[counts[fullest + size] >= size / 3])
    return np.concatenate([[0], offsets])


def _is_low_rank(rows: np.ndarray, columns: np.ndarray) -> bool:
    """Whether a few rows and columns hold all these positions."""
    for _ in range(_LOW_RANK):
        if len(rows):
            lines = max((rows, columns), key=lambda lines: np.bincount(lines).max())
            left = lines != np.bincount(lines).argmax()
            rows, columns = rows[left], columns[left]
    return not len(rows)


@functools.partial(jax.jit, static_argnums=0)
def from_traced_pattern(size: int, rows: Array, columns: Array, values: Array) -> SparseMatrix:
    """The same for positions that are traced. Those outside the matrix are padding."""
    if not len(values):  # nothing could be gathered from
        rows, columns, values = (jnp.pad(each, (0, 1)) for each in (rows, columns, values))
    inside = (rows >= 0) & (rows < size) & (columns >= 0) & (columns < size)
    rows, columns = (jnp.where(inside, each, 0).astype(jnp.int32) for each in (rows, columns))
    values, shifts = jnp.where(inside, values, 0), columns - rows
    # With no more entries to a row than this, a full band or a stencil fits.
    count = min(max(-(-len(values) // size) | 1, 3), _MOST_DIAGONALS, 2 * size - 1)
    filling = jnp.zeros(2 * size, jnp.float32).at[shifts + size].add(1).at[size].set(jnp.inf)
    offsets = lax.top_k(filling, count)[1].astype(jnp.int32) - size
    numbers = jnp.arange(count, dtype=jnp.int32)
    diagonal = jnp.full(2 * size, count, jnp.int32).at[offsets + size].set(numbers)[shifts + size]
    aside = diagonal == count
    return TracedSparseMatrix(
        is_narrow=count // 2 <= WIDEST,
        offsets=offsets,
        diagonals=jnp.zeros((count, size), values.dtype)
        .at[diagonal, rows]
        .add(values, mode="drop"),
        others=(Entries(rows, columns, jnp.where(aside, values, 0)),),
        overflows=aside.any(),
    )


def largest_entries(matrices: list[Stored]) -> Stored:
    """The entrywise maximum of matrices that have no negative entry."""
    size = matrices[0].shape[-1]
    plain = [each for each in matrices if type(each) is SparseMatrix and not each.others]
    if len(plain) == len(matrices):
        best: dict[int, Array] = {}
        for matrix in plain:
            for k, diagonal in zip(matrix.offsets, matrix.diagonals, strict=True):
                best[k] = jnp.maximum(best.get(k, diagonal), diagonal)
        return SparseMatrix(
            offsets=tuple(best),
            is_narrow=all(matrix.is_narrow for matrix in plain),
            diagonals=jnp.stack(list(best.values())),
            others=(),
        )
    triplets = [matrix.entries() for matrix in matrices]
    owners = [jnp.full(len(each[0]), i, jnp.int32) for i, each in enumerate(triplets)]
    rows, columns, values = map(jnp.concatenate, zip(*triplets, strict=True))
    rows, columns, owner, values = lax.sort(
        (rows, columns, jnp.concatenate(owners), values), num_keys=2
    )
    fresh = (rows != shifted(rows, -1)) | (columns != shifted(columns, -1))
    fresh = fresh.at[0].set(True)
    position = jnp.cumsum(fresh, dtype=jnp.int32) - 1
    sums = jnp.zeros((len(matrices), len(values)), values.dtype).at[owner, position].add(values)
    merged = jnp.where(fresh, sums.max(axis=0)[position], 0)
    return from_traced_pattern(size, jnp.where(fresh, rows, size), columns, merged)
