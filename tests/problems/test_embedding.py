"""Large sparse models other than `LCP`. Each is built around a known solution."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from grids import planted, tridiagonal
from jax.experimental import sparse
from networks import market

import jaxcp
from jaxcp import Status

N = 800
MARKET = market()


def as_inequality(demand=MARKET.demand, convert=lambda matrix: matrix):
    n = len(MARKET.cost)
    A = sp.vstack([MARKET.flows, -MARKET.flows, sp.eye_array(n), -sp.eye_array(n)], "csr")
    a = -np.r_[MARKET.limits, MARKET.limits, MARKET.upper, -MARKET.lower]
    return jaxcp.AffineVI(sp.csr_array((n, n)), MARKET.cost, convert(A), a, -MARKET.balance, demand)


def assert_stays_sparse(problem):
    assert sum(leaf.size for leaf in jax.tree.leaves(problem)) < 40 * N


def test_variational_inequality_with_rows_that_are_switched_off():
    def cost(demand):
        solution = jaxcp.solve(as_inequality(demand))
        return MARKET.cost @ solution.z, solution

    assert_stays_sparse(as_inequality())
    gradient, solution = jax.grad(cost, has_aux=True)(MARKET.demand)
    assert solution.success
    prices = MARKET.by_simplex().eqlin.marginals
    np.testing.assert_allclose([solution.multipliers.equality, gradient], [prices] * 2, rtol=1e-7)
    np.testing.assert_array_equal(solution.f, MARKET.cost)
    assert jaxcp.solve(as_inequality(9 * MARKET.demand)).status == Status.INFEASIBLE


def test_jax_matrices_are_read_alike_and_a_dense_solver_gets_dense_ones():
    problem, other = as_inequality(), as_inequality(convert=sparse.BCOO.from_scipy_sparse)
    np.testing.assert_array_equal(problem.A, other.A)
    form, _ = problem._reduce(None, jaxcp.LevenbergMarquardt())
    assert max(leaf.size for leaf in jax.tree.leaves(form)) >= np.prod(problem.A.shape)


@pytest.fixture
def pair(rng):
    """Matrices with `x'y >= 0` wherever `Mx = Ny`, and complementary x and y."""
    scale = sp.diags_array(rng.uniform(1, 2, N))
    P, mixing = tridiagonal(N, -1, 3, -0.5), tridiagonal(N, 0.3, 1, 0.2) @ scale
    q, x = planted(P, rng)
    return P, mixing, x, P @ x + q


def test_horizontal(pair):
    P, mixing, x, y = pair
    M = mixing @ P
    problem = jaxcp.HorizontalLCP(M, mixing, M @ x - mixing @ y)
    assert_stays_sparse(problem)
    solution = jaxcp.solve(problem)
    assert solution.success
    np.testing.assert_allclose([solution.z.x, solution.z.y], [x, y], atol=1e-10)

    q = -np.ones(N)
    failure = jaxcp.solve(jaxcp.HorizontalLCP(abs(M), -mixing, q))
    assert failure.status == Status.INFEASIBLE
    on_x, on_y, on_f = np.split(np.asarray(failure.certificate), 3)
    assert min(on_x.min(), on_y.min(), on_f @ q) >= 0 < on_f @ q
    np.testing.assert_allclose([on_x, on_y], [-abs(M).T @ on_f, -mixing.T @ on_f], atol=1e-12)


@pytest.mark.parametrize("kind", [jaxcp.ExtendedLCP, jaxcp.ConeLCP])
def test_two_maps(kind, pair, rng):
    P, M, F, G = pair
    z, cone = rng.standard_normal(N), [sp.eye_array(N)] * (kind is jaxcp.ConeLCP)
    problem = kind(M, F - M @ z, P @ M, G - P @ M @ z, *cone)
    assert_stays_sparse(problem)
    solution = jaxcp.solve(problem, z0=np.zeros(N))
    assert solution.success
    np.testing.assert_allclose([solution.z, *solution.f], [z, F, G], atol=1e-10)

    failure = jaxcp.solve(kind(M, -np.ones(N), -M, np.zeros(N), *cone))
    assert failure.status == Status.INFEASIBLE
    on_F, *_, on_G = np.split(np.asarray(failure.certificate), 2 + len(cone))
    np.testing.assert_allclose(on_F, on_G, atol=1e-10)
    assert on_F.min() >= 0 < on_F.sum()
