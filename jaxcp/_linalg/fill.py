"""What a sparse factorisation will cost, found from the pattern before memory is spent on it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

MOST_ENTRIES = 5e7
"""A triangular factor of this size takes up to 3 GB while it is made."""
MOST_WORK = 1e11
"""Multiplications in one factorisation: some tens of seconds."""


class Cost(NamedTuple):
    entries: float
    work: float

    @classmethod
    def of(cls, column_counts: np.ndarray) -> "Cost":
        counts = column_counts.astype(float)
        return cls(counts.sum(), np.square(counts).sum())

    @property
    def is_affordable(self) -> bool:
        return self.entries <= MOST_ENTRIES and self.work <= MOST_WORK


class Ordering(NamedTuple):
    order: np.ndarray
    cost: Cost


def envelope_cost(graph: sp.csr_array) -> Cost:
    """A quick bound: the cost in an order that gathers a symmetric pattern near its diagonal."""
    graph, _, dense = _without_dense_rows(graph)
    counts = np.zeros(0, int)
    if size := graph.shape[0]:
        place = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
        first = np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
        counts = np.cumsum(np.bincount(first, minlength=size) - 1)
    return Cost.of(np.r_[counts + len(dense), np.arange(len(dense))])


def fill_reducing_order(graph: sp.csr_array) -> Ordering:
    """For a symmetric pattern of ones that includes the diagonal."""
    graph, kept, dense = _without_dense_rows(graph)
    links = graph - sp.eye_array(len(kept), format="csr")
    counts = np.zeros(len(kept), int)
    if links.nnz:
        place = _positions(links)
        rows, columns = (place[each] for each in links.nonzero())
        below = rows > columns
        kept, counts = (
            kept[np.argsort(place)],
            column_counts(len(kept), rows[below], columns[below]),
        )
    return Ordering(np.r_[kept, dense], Cost.of(np.r_[counts + len(dense), np.arange(len(dense))]))


def _positions(links: sp.csr_array) -> np.ndarray:
    """Each node's position in METIS's nested dissection, or without METIS in minimum degree order.

    For a large factor the first can take many times less work.
    """
    try:
        import pymetis  # noqa: PLC0415  # it has no wheels for Windows or for Linux on Arm
    except ImportError:
        # SciPy gives out SuperLU's order only with a factor, so ask for one that drops all fill.
        dominant = (links + len(links.indptr) * sp.eye_array(links.shape[0])).tocsc()
        options = {"SymmetricMode": True}
        return spilu(dominant, 1.0, 1, None, "MMD_AT_PLUS_A", 0.0, 1, 1, options).perm_c
    adjacency = pymetis.CSRAdjacency(links.indptr, links.indices)
    return np.asarray(pymetis.nested_dissection(adjacency)[1])


def _without_dense_rows(graph: sp.csr_array) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """The rest, its rows, and the dense ones. They go last, where each adds an entry a column."""
    is_dense = np.diff(graph.indptr) > 10 * graph.shape[0] ** 0.5
    kept, dense = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
    return graph[kept][:, kept] if len(dense) else graph, kept, dense


def column_counts(size: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The entries below the diagonal in each column of a Cholesky factor, given the matrix's.

    Row i of the factor is the union of the paths in the elimination tree from its entries up to
    i. So a column's count is a sum over its subtree of: one for each entry, less one wherever two
    paths of a row join, less one where they end (Gilbert, Ng and Peyton).
    """
    parent = _elimination_tree(size, rows, columns)
    place, extent = _preorder(parent)
    order = np.lexsort((place[columns], rows))
    rows, columns = rows[order], columns[order]
    same_row = rows[1:] == rows[:-1]
    parents_in_order = np.array(parent)[np.argsort(place)]
    joins = _range_maxima(
        parents_in_order, place[columns[:-1][same_row]] + 1, place[columns[1:][same_row]] + 1
    )
    ends = np.r_[joins, np.unique(rows)]
    weights = np.bincount(place[columns], minlength=size) - np.bincount(place[ends], minlength=size)
    sums = np.r_[0, np.cumsum(weights)]
    return sums[place + extent] - sums[place]


def _elimination_tree(size: int, rows: np.ndarray, columns: np.ndarray) -> list[int]:
    """Each node's parent; `size` for a root. A spanning forest of the graph has the same tree."""
    ends = rows.astype(np.int32), columns.astype(np.int32)  # SciPy before 1.17.1 takes no others
    by_row = sp.csr_array((rows.astype(float), ends), (size, size))
    forest = csgraph.minimum_spanning_tree(by_row).tocoo()
    high, low = np.maximum(forest.row, forest.col), np.minimum(forest.row, forest.col)
    order = np.argsort(high)
    parent, ancestor = [size] * size, [size] * size
    for row, node in zip(high[order].tolist(), low[order].tolist(), strict=True):
        while ancestor[node] != size:
            ancestor[node], node = row, ancestor[node]
        parent[node] = ancestor[node] = row
    return parent


def _preorder(parent: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Each node's place in a depth-first walk, and the size of its subtree."""
    size = len(parent)
    extent, place, vacant = [1] * (size + 1), [0] * size, [0] * (size + 1)
    for node in range(size):
        extent[parent[node]] += extent[node]
    for node in reversed(range(size)):
        place[node] = vacant[parent[node]]
        vacant[parent[node]] += extent[node]
        vacant[node] = place[node] + 1
    return np.array(place), np.array(extent[:size])


def _range_maxima(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """`values[start:stop].max()` for each range, as two windows whose width is a power of two."""
    maxima, width = np.zeros(len(starts), int), 1
    while (fits := stops - starts >= width).any():
        maxima[fits] = np.maximum(values[starts[fits]], values[stops[fits] - width])
        values, width = np.maximum(values[:-width], values[width:]), 2 * width
    return maxima
