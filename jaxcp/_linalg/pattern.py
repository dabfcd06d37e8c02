"""What is worked out once for a sparse pattern, and kept for later steps, instances and calls."""

import enum
import functools
import threading
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxcp._linalg.fill import Cost, Ordering, envelope_cost, fill_reducing_order

_REMEMBERED = 4
_COSTLY = 5e7
_CHEAP = 1000  # multiplications for each entry: what a few hundred Krylov iterations take


class Route(enum.Enum):
    """How to solve with a matrix."""

    ITERATE = enum.auto()
    """Only by band elimination or Krylov methods: there are no entries, or too much fill."""
    ITERATE_FIRST = enum.auto()
    """As for a grid, where iterating is faster, and a factorisation takes what that leaves."""
    FACTOR = enum.auto()
    UNKNOWN = enum.auto()
    """The pattern is traced, so the choice is made when the program runs."""


class Pattern:
    """A symmetric set of positions that includes the diagonal, in row order."""

    def __init__(self, size: int, keys: np.ndarray) -> None:
        self.size, self.keys = size, keys
        self.rows, self.columns = np.divmod(keys, size)
        self.starts = np.searchsorted(self.rows, np.arange(size + 1))
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self.mirror = np.argsort(self.columns, kind="stable")
        """For each position (i, j), the number of (j, i)."""
        self.idle: list[Any] = []
        """Factorisers that no thread is using. Each holds an order and room for a factor."""

    def matrix(self, values: np.ndarray) -> sp.csr_array:
        indices, starts = self.columns.astype(np.int32), self.starts.astype(np.int32)
        return sp.csr_array((values, indices, starts), (self.size, self.size))

    @functools.cached_property
    def envelope(self) -> Cost:
        return envelope_cost(self.matrix(np.ones(len(self.rows))))

    @functools.cached_property
    def ordering(self) -> Ordering | None:
        """None if the factor is so small that any good order will do."""
        if self.envelope.work <= _CHEAP * len(self.keys) and self.envelope.is_affordable:
            return None
        return fill_reducing_order(self.matrix(np.ones(len(self.rows))))

    @property
    def is_costly(self) -> bool:
        """Whether a hundred factorisations take longer than compiling one more method."""
        return self.ordering is not None and self.ordering.cost.work > _COSTLY

    def route(self, has_full_diagonal: bool) -> Route:
        """Krylov methods stall where the diagonal has gaps, as it has for constraints."""
        if has_full_diagonal and self.envelope.work > _CHEAP * len(self.keys):
            return Route.ITERATE_FIRST
        is_affordable = self.ordering is None or self.ordering.cost.is_affordable
        return Route.FACTOR if is_affordable else Route.ITERATE


class Placement(NamedTuple):
    """Where entries, which may repeat and come in any order, lie in their pattern."""

    rows: np.ndarray
    columns: np.ndarray
    pattern: Pattern
    slots: np.ndarray

    def gather(self, values: np.ndarray) -> np.ndarray:
        """The value at each position of the pattern."""
        return np.bincount(self.slots, values, len(self.pattern.keys)).astype(float, copy=False)


_recent: list[Placement] = []
_lock = threading.Lock()


def place(size: int, rows: np.ndarray, columns: np.ndarray) -> Placement:
    with _lock:
        for number, known in enumerate(_recent):
            is_same = np.array_equal(rows, known.rows) and np.array_equal(columns, known.columns)
            if is_same and known.pattern.size == size:
                _recent.insert(0, _recent.pop(number))
                return known
        i, j = rows.astype(np.int64), columns.astype(np.int64)
        keys = np.concatenate([i * size + j, j * size + i, np.arange(size) * (size + 1)])
        keys, slots = np.unique(keys, return_inverse=True)
        same = (each.pattern for each in _recent if np.array_equal(each.pattern.keys, keys))
        pattern = next(same, None) or Pattern(size, keys)
        _recent.insert(0, Placement(rows.copy(), columns.copy(), pattern, slots[: len(i)].copy()))
        del _recent[_REMEMBERED:]
        return _recent[0]
