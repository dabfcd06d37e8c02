"""Sparse input in all its forms becomes the same matrix, in storage of a size like its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from grids import laplacian, tridiagonal
from jax.experimental import sparse

import jaxcp
from jaxcp._linalg.banded import Band

N = 484


def stored(M):
    return jaxcp.LCP(M, np.ones(M.shape[-1])).M


def irregular(rng):
    """A stencil, scattered entries, a dense row and a dense column."""
    M = (laplacian(22) / 529 + sp.random_array((N, N), density=0.01, rng=rng)).tolil()
    M[3], M[:, 7] = rng.random(N), rng.random((N, 1))
    return M.tocsr()


@jax.jit
def action(M, x):
    return M @ x, M.transposed_product(x), M.diagonal(), M.todense()


def assert_acts_like(results, M, x):
    for result, expected in zip(results, (M @ x, M.T @ x, M.diagonal(), M.toarray()), strict=True):
        np.testing.assert_allclose(result, expected, atol=1e-12)


def test_every_format_gives_the_same_matrix(rng):
    M, x = irregular(rng), rng.standard_normal(N)
    entries, order = M.tocoo(), rng.permutation(2 * M.nnz)
    rows, columns = (np.tile(each, 2)[order] for each in (entries.row, entries.col))
    values = np.concatenate([3 * entries.data, -2 * entries.data])[order]
    messy = sp.coo_array((values, (rows, columns)), shape=M.shape)
    indices = np.pad(np.stack([rows, columns], 1), [(0, 5), (0, 0)], constant_values=N)
    padded = sparse.BCOO((np.pad(values, (0, 5), constant_values=9), indices), shape=M.shape)
    compressed = sparse.BCSR.from_scipy_sparse(M)
    for given in M, sp.csc_matrix(M), M.tolil(), M.todok(), M.tobsr(), messy, padded, compressed:
        assert_acts_like(action(stored(given), x), M, x)
    assert messy.nnz == 2 * M.nnz, "the user's matrix is left as it was"
    for given in padded, compressed:
        assert_acts_like(jax.jit(lambda M: action(stored(M), x))(given), M, x)


def test_indices_mean_what_their_library_means_by_them():
    line = np.arange(N)
    indices = np.stack([np.tile(line, 2), np.r_[line - N, line - 1]], axis=1)
    indices = np.r_[indices, [[-N - 1, 0], [0, N], [5, -1], [5, N - 1]]][::-1]
    ring = sparse.BCOO((np.r_[np.repeat([2.0, -1.0], N), np.ones(4)][::-1], indices), shape=(N, N))
    for M in stored(ring), jax.jit(stored)(ring):
        np.testing.assert_array_equal(M.todense(), ring.todense())
    twice = sp.coo_array((np.ones(2 * N, bool), [np.tile(line, 2)] * 2))
    np.testing.assert_array_equal(stored(twice).diagonal(), twice.toarray().diagonal())


def test_a_matrix_without_entries():
    nothing = sparse.empty((N, N), float)
    for M in sp.csr_array((N, N)), nothing:
        solution = jaxcp.solve(jaxcp.LCP(M, np.ones(N)))
        assert solution.success
        assert not solution.z.any()
    assert not jax.jit(lambda M: stored(M) @ np.ones(N))(nothing).any()


def test_dense_rows_do_not_blow_up_the_storage(rng):
    n = 50_000
    M = tridiagonal(n, -1, 4, -1).tolil()
    M[0], M[n // 2] = rng.random(n), rng.random(n)
    assert sum(leaf.size for leaf in jax.tree.leaves(stored(M))) < 3 * M.nnz


def test_leading_axes_of_a_sparse_matrix_make_a_batch(rng):
    first = tridiagonal(N, -1, 4, -2)
    second = sp.diags_array([1.0, 2.0], offsets=[0, 30], shape=(N, N))
    for pair in (first, 2 * first), (first, second):
        dense = np.stack([M.toarray() for M in pair])
        entries = [sparse.BCOO.from_scipy_sparse(M.tocoo()) for M in pair]
        pad = [(0, first.nnz - entries[1].nse)]
        data = np.stack([entries[0].data, np.pad(entries[1].data, pad)])
        indices = np.stack([entries[0].indices, np.pad(entries[1].indices, [*pad, (0, 0)])])
        M = stored(sparse.BCOO((data, indices), shape=dense.shape))
        np.testing.assert_array_equal(jax.jit(jax.vmap(lambda M: M.todense()))(M), dense)


@pytest.mark.parametrize("width", [1, 3])
def test_band_elimination_pivots(width, rng):
    n, offsets = 40, range(-width, width + 1)
    M = np.triu(np.tril(rng.standard_normal((n, n)), width), -width)
    np.fill_diagonal(M, 0)
    rows = [np.pad(np.diagonal(M, k), (max(-k, 0), max(k, 0))) for k in offsets]
    right = rng.standard_normal(n)

    @jax.jit
    def solve(rows):
        return Band(rows, True).solve(right), Band(rows, True).transposed().solve(right)

    for x, matrix in zip(solve(jnp.array(rows)), (M, M.T), strict=True):
        np.testing.assert_allclose(x, np.linalg.solve(matrix, right), rtol=1e-7)


def test_only_small_or_scattered_input_is_made_dense():
    assert isinstance(stored(tridiagonal(30, -1, 4, -1)), jax.Array)
    assert isinstance(stored(laplacian(12)), jax.Array)
    assert not isinstance(stored(tridiagonal(144, -1, 4, -1)), jax.Array)


@pytest.mark.parametrize(
    ("M", "options", "error", "message"),
    [
        (sp.eye_array(N, N + 1), {}, ValueError, r"M has shape \(484, 485\)"),
        (sp.eye_array(N + 1), {}, ValueError, r"q has shape \(484,\)"),
        (sp.eye_array(N, dtype=complex), {}, TypeError, "M must hold real numbers"),
        (lambda v: v[1:], {}, ValueError, r"result of M has shape \(483,\)"),
        (lambda v: np.asarray(v), {}, TypeError, "M must be written with jax.numpy"),
        (sp.eye_array(N), {"preconditioner": 3}, TypeError, "preconditioner must be a function"),
    ],
)
def test_wrong_input_is_named(M, options, error, message):
    with pytest.raises(error, match=message):
        jaxcp.LCP(M, np.ones(N), **options)
