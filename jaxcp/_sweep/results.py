"""The results of a sweep, gathered in the host's memory."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np


class Results:
    """One array for the failure flags and one for each leaf of what is kept."""

    _structure: Any

    def __init__(self, example: Any, count: int) -> None:
        leaves, self._structure = jax.tree.flatten(example)
        self.failed, self.done = np.zeros(count, bool), np.zeros(count, bool)
        self.arrays = [self.failed, *(np.zeros((count, *x.shape), x.dtype) for x in leaves)]

    def write(self, first: int, parts: list[np.ndarray]) -> None:
        """Record consecutive instances."""
        rows = slice(first, first + len(parts[0]))
        is_blank = not self.done[rows].any()
        for whole, part in zip(self.arrays, parts, strict=True):
            # Zeros that are never written, as most certificates are, take no memory.
            if not is_blank or part.reshape(-1).view(bool).any():
                whole[rows] = part
        self.done[rows] = True

    def read(self, first: int, stop: int) -> list[np.ndarray]:
        return [whole[first:stop] for whole in self.arrays]

    def tally(self, first: int, stop: int) -> tuple[int, int]:
        """How many of these instances are done, and how many failed."""
        done, failed = (int(np.count_nonzero(x[first:stop])) for x in (self.done, self.failed))
        return done, failed

    def gaps(self, first: int, stop: int) -> Iterator[tuple[int, int]]:
        """The runs of unfinished instances between `first` and `stop`."""
        edges = first + np.flatnonzero(np.diff(self.done[first:stop], prepend=True, append=True))
        return zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True)

    def tree(self, shape: tuple[int, ...]) -> Any:
        return self._structure.unflatten(x.reshape(*shape, *x.shape[1:]) for x in self.arrays[1:])
