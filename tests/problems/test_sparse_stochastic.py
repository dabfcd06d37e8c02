"""Large problems made of small independent ones, so that each block can be checked alone."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from oracles import lcp_residual
from rectangular import limit, stacked
from scipy.optimize import minimize
from stochastic import expected_residual, planted, theta

import jaxcp
from jaxcp import Status, StochasticLCP

WEIGHTS = np.array([0.2, 0.3, 0.5])


def blocks(rng, dtype=float):
    M, q, _ = stacked([planted(rng, 4, 3) for _ in range(5)], dtype)
    M[:, 1, 0, 2] = 0  # so that the scenarios' patterns differ
    return M, q + (0.3 * rng.standard_normal(q.shape)).astype(dtype)


def joined(M, q, copies):
    """A matrix for each scenario, and q."""
    identity = scipy.sparse.identity(copies, M.dtype)
    matrices = [scipy.sparse.block_diag([*map(scipy.sparse.csr_array, M[:, j])]) for j in range(3)]
    return [scipy.sparse.kron(identity, x, "csr") for x in matrices], np.tile(np.hstack(q), copies)


def assert_blocks_minimise(merit, z, M, q):
    z = np.reshape(z, (-1, 5, 4))
    np.testing.assert_allclose(z, np.broadcast_to(z[0], z.shape), atol=limit(z.dtype))
    for x, *data in zip(z[0], M, q, strict=True):
        best = minimize(merit, x, (*data, WEIGHTS), bounds=[(0, None)] * 4, tol=1e-14)
        assert merit(x, *data, WEIGHTS) <= best.fun * (1 + limit(z.dtype))


def test_a_compromise_with_a_shared_matrix(rng):
    M, q = blocks(rng)
    matrices, vectors = joined(M, q, 100)
    problem = StochasticLCP(matrices[0], vectors, WEIGHTS)
    solution = jaxcp.solve(problem, jaxcp.FeasibleLevenbergMarquardt())
    assert solution.status == Status.STATIONARY
    assert_blocks_minimise(theta, solution.z, M[:, 0], q)
    violations = lcp_residual(M[:, :1], q, np.reshape(solution.z[:20], (5, 1, 4)))
    np.testing.assert_allclose(problem.violations(solution.z), violations.max(axis=0))


@pytest.mark.parametrize("kind", ["shared", "list", "BCOO", "3-D SciPy"])
def test_the_mean_and_the_scenarios_stay_sparse(rng, kind):
    matrices, q = joined(*blocks(rng), 5000)
    M = matrices
    if kind == "shared":
        M, matrices = matrices[0], matrices[:1] * 3
    elif kind == "BCOO":
        one, matrices = BCOO.from_scipy_sparse(matrices[0]), [j * matrices[0] for j in (1, 2, 3)]
        values = np.outer([1, 2, 3], one.data)
        M = BCOO((values, np.stack([one.indices] * 3)), shape=(3, *one.shape))
    elif kind == "3-D SciPy":
        M = scipy.sparse.coo_array(scipy.sparse.vstack(matrices)).reshape((3, 100_000, 100_000))
    problem, x = StochasticLCP(M, q, WEIGHTS), rng.random(100_000)
    images = np.stack([matrix @ x for matrix in matrices])
    mean, each = problem.expected_value(), problem.scenarios()
    np.testing.assert_allclose(mean.M @ x + mean.q, WEIGHTS @ (images + q), atol=1e-12)
    last = each.M if kind == "shared" else jax.tree.map(lambda leaf: leaf[-1], each.M)
    np.testing.assert_allclose(last @ x, images[-1], atol=1e-12)


@pytest.mark.slow
def test_the_default_minimises_an_expected_residual_in_float32(rng):
    M, q = blocks(rng, np.float32)
    problem = StochasticLCP(*joined(M, q, 100), WEIGHTS.astype(np.float32))
    solution = jaxcp.solve(problem.expected_residual())
    assert solution.success
    assert_blocks_minimise(expected_residual, solution.z, M, q)


@pytest.mark.slow
def test_the_gradient_of_a_compromise_matches_differences(rng):
    matrices, q = joined(*blocks(rng), 100)
    matrices, direction = list(map(BCOO.from_scipy_sparse, matrices)), rng.standard_normal(q.shape)

    @jax.jit
    @jax.value_and_grad
    def loss(t):
        M = [(1 + j * t) * matrix for j, matrix in enumerate(matrices)]
        return (jaxcp.solve(StochasticLCP(M, q + t * direction, WEIGHTS)).z ** 2).sum()

    np.testing.assert_allclose(loss(0.0)[1], (loss(1e-6)[0] - loss(-1e-6)[0]) / 2e-6, rtol=1e-5)


@pytest.mark.slow
def test_conflicting_scenarios_get_a_certificate():
    """One scenario needs `x_0 - x_1 >= 1`, and the other `x_0 - x_1 <= 1/2`."""
    M, q = [scipy.sparse.identity(2000, format="lil") for _ in range(2)], -np.ones((2, 2000))
    M[0][0, 1], M[1][0, :2], q[1, 0] = -1, [-1, 1], 0.5
    solution = jaxcp.solve(StochasticLCP(M, q).common_solution())
    assert solution.status == Status.INFEASIBLE
    y = np.asarray(solution.certificate)
    assert (y >= 0).all()
    assert (M[0].T @ y[0] + M[1].T @ y[1] <= 1e-14).all()
    assert np.vdot(y, q) < -0.1


def test_wrong_sparse_input_is_named():
    M, q = scipy.sparse.identity(2000), np.ones((2, 2000))
    with pytest.raises(ValueError, match=r"M\[1\] has shape \(3, 3\)"):
        StochasticLCP([M, scipy.sparse.identity(3)], q)
    with pytest.raises(TypeError, match=r"M\[1\] must be sparse"):
        StochasticLCP([M, None], q)
    with pytest.raises(ValueError, match="q has shape"):
        StochasticLCP([M] * 3, q)
    with pytest.raises(TypeError, match="ScenarioNewton needs a dense M"):
        jaxcp.solve(StochasticLCP(M, q), jaxcp.ScenarioNewton())
