"""Planted instances of the rectangular models, and their violations in plain NumPy."""

from operator import itemgetter

import jax
import numpy as np
import pytest
from oracles import monotone_matrices
from scipy.optimize import nnls

import jaxcp

# For tests that are too slow to compile twice, the precision that is the harder to serve.
single_precision = pytest.mark.parametrize("dtype", [np.float32], indirect=True)


def complementary(rng, size, degenerate=0):
    """Nonnegative a and b with `a'b = 0`; the first `degenerate` pairs are both zero."""
    first, sizes = rng.random(size) < 0.5, rng.uniform(0.5, 2, size)
    sizes[:degenerate] = 0
    return np.where(first, sizes, 0), np.where(first, 0, sizes)


def two_matrices(rng, m, n, monotone):
    M = rng.standard_normal((m, n))
    return M, monotone_matrices(rng, m) @ M if monotone else rng.standard_normal((m, n))


def cone(rng, m, n, s, t, monotone=True):
    """The data (M, p, N, q, A, B). The rows of A and B are dependent if `s + t > m`."""
    (M, N), z, F = two_matrices(rng, m, n, monotone), *map(rng.standard_normal, (n, m))
    slack, weights = complementary(rng, s)
    rows = rng.standard_normal((s + t, m))
    rows += np.outer(np.pad(slack, (0, t)) - rows @ F, F) / (F @ F)
    G = rows.T @ np.concatenate([weights, rng.standard_normal(t)])
    return M, F - M @ z, N, G - N @ z, rows[:s], rows[s:]


def cone_violation(data, z):
    M, p, N, q, A, B, z = (np.asarray(array, float) for array in (*data, z))
    F, G = M @ z + p, N @ z + q
    outside_dual = nnls(np.concatenate([A, B, -B]).T, G, maxiter=1000)[1]
    return np.max([*-A @ F, *np.abs(B @ F), outside_dual, abs(F @ G) / max(1, np.abs(G).sum())])


def extended(rng, m, n, s, t, monotone=True):
    """The data (M, p, N, q, A, a, B, b)."""
    (M, N), z, (F, G) = two_matrices(rng, m, n, monotone), rng.normal(size=n), complementary(rng, m)
    A, B = rng.standard_normal((s, n)), rng.standard_normal((t, n))
    return M, F - M @ z, N, G - N @ z, A, -A @ z - complementary(rng, s)[0], B, -B @ z


def extended_violation(data, z):
    M, p, N, q, A, a, B, b, z = (np.asarray(array, float) for array in (*data, z))
    return np.max([*np.abs(np.minimum(M @ z + p, N @ z + q)), *(A @ z + a), *np.abs(B @ z + b)])


def variational(rng, n, s, t):
    """The data (M, q, A, a, B, b) of a strongly monotone problem, and its one solution."""
    M, z, (slack, weights) = monotone_matrices(rng, n), rng.normal(size=n), complementary(rng, s)
    A, B = rng.standard_normal((s, n)), rng.standard_normal((t, n))
    q = -M @ z - A.T @ weights - B.T @ rng.standard_normal(t)
    return (M, q, A, -A @ z - slack, B, -B @ z), z


def horizontal(rng, n, free, degenerate=0, m=None):
    """The data (M, N, q, Q) and a solution. Without m, the problem is monotone and square."""
    (x, y), u = complementary(rng, n, degenerate), rng.standard_normal(free)
    if m is None:
        blocks = np.block([[monotone_matrices(rng, n), np.eye(n)], [np.zeros((free, 2 * n))]])
        mixing = np.linalg.qr(rng.standard_normal((n + free, n + free)))[0]
        blocks[n:] = rng.standard_normal((free, 2 * n))
        (M, N), Q = np.split(mixing @ blocks, 2, axis=1), mixing[:, n:]
    else:
        (M, N), Q = rng.standard_normal((2, m, n)), rng.standard_normal((m, free))
    return (M, N, M @ x - N @ y - Q @ u, Q), (x, y, u)


def horizontal_violation(data, z):
    M, N, q, Q, x, y, u = (np.asarray(array, float) for array in (*data, *z))
    return np.abs([*np.minimum(x, y), *(M @ x - N @ y - Q @ u - q)]).max()


def stacked(instances, dtype=float):
    return tuple(np.stack(arrays).astype(dtype) for arrays in zip(*instances, strict=True))


def solve_each(model, data, solver=None, z0=None, **options):
    """Solve a stack of instances, and return the solution in NumPy arrays."""

    def solve(data, z0):
        return jaxcp.solve(model(*data), solver, z0=z0, **options)

    return jax.tree.map(np.asarray, jax.vmap(solve)(data, z0))


def worst(violation, data, z):
    """The largest violation in a stack."""
    return max(violation(*jax.tree.map(itemgetter(i), (data, z))) for i in range(len(data[0])))


def limit(dtype):
    return 1e-9 if dtype == np.float64 else 2e-4


def assert_quadratic(history):
    """Below 0.001, each residual is within a factor of the last one's square, or is rounding."""
    residuals = history[np.isfinite(history)]
    before, after = residuals[:-1], residuals[1:]
    near = (before < 1e-3) & (before > 1e-12)
    assert near.any()
    assert (after[near] <= 30 * before[near] ** 2 + 1e-13).all()
