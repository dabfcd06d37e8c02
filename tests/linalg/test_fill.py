"""The cost of a factor is known before it is made."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp

from jaxcp._linalg.fill import column_counts, envelope_cost, fill_reducing_order


def random_graph(rng, size, density):
    links = rng.random((size, size)) < density
    return links | links.T | np.eye(size, dtype=bool)


def counts_by_elimination(graph):
    filled = graph.copy()
    for k in range(len(graph)):
        filled[k:, k:] |= np.outer(filled[k:, k], filled[k:, k])
    return np.tril(filled, -1).sum(axis=0)


@pytest.mark.parametrize("density", [0, 0.005, 0.02, 0.2])
def test_column_counts_are_exact(density, rng):
    graph = random_graph(rng, 90, density)
    counts = column_counts(90, *np.tril(graph, -1).nonzero())
    np.testing.assert_array_equal(counts, counts_by_elimination(graph))


@pytest.mark.parametrize("has_metis", [True, False])
def test_a_dense_row_goes_last_and_fills_nothing(has_metis, rng, monkeypatch):
    if not has_metis:
        monkeypatch.setitem(sys.modules, "pymetis", None)
    graph = random_graph(rng, 200, 0.004)
    graph[0] = graph[:, 0] = True
    order, cost = fill_reducing_order(sp.csr_array(graph.astype(float)))
    assert order[-1] == 0
    assert cost.entries == counts_by_elimination(graph[order][:, order]).sum()
    assert cost.entries <= envelope_cost(sp.csr_array(graph.astype(float))).entries < 200**2 / 8


def test_without_metis_a_tree_still_has_no_fill(rng, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    graph, children = np.eye(300), np.arange(1, 300)
    graph[children, rng.integers(0, children)] = 1
    assert fill_reducing_order(sp.csr_array(np.maximum(graph, graph.T))).cost.entries == 299
