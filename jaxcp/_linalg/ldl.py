"""QDLDL's factorisation, for a matrix that changing the signs of some rows makes symmetric."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from jaxcp._linalg.gmres import Map
from jaxcp._linalg.pattern import Pattern
from jaxcp._xla.threads import in_parallel


class SignedLDL:
    """A minimum-degree order and room for the factor, which each new factorisation overwrites."""

    def __init__(self, pattern: Pattern) -> None:
        import qdldl  # noqa: PLC0415  # dense problems do without it

        # Read by columns, the lower triangle of a symmetric matrix is the upper one.
        self._pattern, self._lower = pattern, np.flatnonzero(pattern.columns <= pattern.rows)
        rows, columns = pattern.rows[self._lower], pattern.columns[self._lower]
        starts = np.searchsorted(rows, np.arange(pattern.size + 1))
        identity = 1.0 * (rows == columns)
        self._triangle = sp.csc_matrix((identity, columns, starts), (pattern.size, pattern.size))
        self._diagonal = starts[1:] - 1
        self._solver = qdldl.Solver(self._triangle, upper=True)
        self.order = self._solver.factors()[2]

    def load(self, values: np.ndarray, signs: np.ndarray) -> None:
        """Take the values at the pattern's positions, and their `symmetrising_signs`."""
        self._signs = signs
        self._triangle.data[:] = (signs[self._pattern.rows] * values)[self._lower]

    def factor(self, diagonal: np.ndarray) -> Map:
        """The inverse of the matrix with this diagonal. A zero pivot makes it wrong, silently."""
        self._triangle.data[self._diagonal] = self._signs * diagonal
        with in_parallel():
            self._solver.update(self._triangle, upper=True)
        return lambda right: self._solver.solve(self._signs * right)


def symmetrising_signs(pattern: Pattern, values: np.ndarray) -> np.ndarray | None:
    """Signs for the rows that make the matrix symmetric to within rounding, if there are any."""
    mirrored, size = values[pattern.mirror], pattern.size
    if (
        np.abs(np.abs(values) - np.abs(mirrored)) > 64 * np.finfo(float).eps * np.abs(values)
    ).any():
        return None
    # Each row has a node for either sign. An entry links the pairs of signs that suit it.
    linked = (values != 0) & (pattern.columns < pattern.rows)
    rows, columns = pattern.rows[linked], pattern.columns[linked]
    flip = size * ((values > 0) != (mirrored > 0))[linked]
    ends = np.r_[rows, rows + size], np.r_[columns + flip, columns + size - flip]
    graph = sp.csr_array((np.ones(len(ends[0])), ends), (2 * size, 2 * size))
    plus, minus = csgraph.connected_components(graph, directed=False)[1].reshape(2, size)
    return None if (plus == minus).any() else np.where(plus < minus, 1.0, -1.0)
