"""One use of each dependency. CI also runs this on the lowest versions that are allowed."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from grids import laplacian, planted
from networks import market
from oracles import natural_residual

import jaxcp
from jaxcp._linalg import direct, pattern

pytestmark = pytest.mark.slow


def test_dense_problems_need_no_sparse_library():
    program = """
import sys
sys.modules["pymetis"] = sys.modules["qdldl"] = None
import jaxcp
jaxcp.solve(jaxcp.LCP([[2, 1], [1, 3]], [-4, 1])).raise_for_status()
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_checkpointed_sweep(tmp_path):
    qs = -np.arange(8.0).reshape(4, 2)
    swept = jaxcp.sweep(lambda q: jaxcp.LCP(2 * np.eye(2), q), qs, checkpoint=tmp_path / "run")
    np.testing.assert_allclose(swept.z, -qs / 2)


def test_a_sparse_market_with_its_gradient_and_its_certificate():
    case = market()
    M, q, lower, upper = case.conditions()

    def cost(q):
        return case.cost @ jaxcp.solve(jaxcp.LCP(M, q, lower, upper)).z[: len(case.cost)]

    prices = case.by_simplex().eqlin.marginals
    np.testing.assert_allclose(-jax.grad(cost)(q)[case.prices], prices, rtol=1e-7)
    hopeless = jaxcp.LCP(*case._replace(demand=10 * case.demand).conditions())
    assert jaxcp.solve(hopeless).status == jaxcp.Status.INFEASIBLE


@pytest.mark.parametrize("has_metis", [True, False])
def test_a_large_factor(has_metis, rng, monkeypatch):
    if not has_metis:
        monkeypatch.setitem(sys.modules, "pymetis", None)
    monkeypatch.setattr(pattern, "_recent", [])
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(16, 16))
    M = sp.kronsum(laplacian(16), line).tocoo()
    right, _ = planted(M, rng)
    with direct.factoriser(len(right), direct.Triplets(M.row, M.col, M.data)) as linear:
        x = linear.scale * linear.factor_and_solve(0 * right, linear.scale * right, 1e-12)
    assert pattern._recent[0].pattern.ordering.cost.entries < len(right) ** 2 / 30
    np.testing.assert_allclose(M @ x, right, atol=1e-8)


def test_a_nonlinear_problem_whose_pattern_is_read(rng):
    partners, targets = rng.permutation(500), np.linspace(-1, 3, 500)

    def f(z):
        return z**3 + z - 0.5 * z[partners] - targets

    z = np.asarray(jaxcp.solve(jaxcp.MCP(f), z0=np.zeros(500)).z)
    assert natural_residual(z, f(z)) < 1e-12
