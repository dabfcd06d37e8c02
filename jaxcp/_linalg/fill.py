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


def envelope_cost(graph: sp.csr_array) -> Cost:
    """A quick bound: the cost in an order that gathers a symmetric pattern near its diagonal."""
    graph, set_aside = _without_dense_rows(graph)
    size = graph.shape[0]
    if not size:
        return Cost.of(np.arange(set_aside))
    place = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    first = np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
    counts = np.cumsum(np.bincount(first, minlength=size) - 1)
    return Cost.of(np.r_[counts + set_aside, np.arange(set_aside)])


def minimum_degree_cost(graph: sp.csr_array) -> Cost:
    """The cost in an order like the one that the factorisation will choose."""
    graph, set_aside = _without_dense_rows(graph)
    if not graph.shape[0]:
        return Cost.of(np.arange(set_aside))
    # SciPy has no call that only orders, but an incomplete factor that drops everything is free.
    dominant = sp.csc_array(graph + graph.shape[0] * sp.eye_array(graph.shape[0]))
    options = {"SymmetricMode": True}
    place = spilu(
        dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options
    ).perm_c
    rows, columns = (place[each] for each in graph.nonzero())
    below = rows > columns
    counts = column_counts(len(place), rows[below], columns[below])
    return Cost.of(np.r_[counts + set_aside, np.arange(set_aside)])


def _without_dense_rows(graph: sp.csr_array) -> tuple[sp.csr_array, int]:
    """Minimum-degree orders put such rows last, where each adds at most one entry to a column."""
    kept = np.diff(graph.indptr) <= 10 * graph.shape[0] ** 0.5
    return graph if kept.all() else graph[kept][:, kept], int((~kept).sum())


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
    by_row = sp.csr_array((rows.astype(float), (rows, columns)), (size, size))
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
