"""The builders against SciPy on the equivalent optimisation problems."""

import jax
import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

from jaxcp.models import Market, Obstacle

SLOPE = np.array([[4.0, -1, 0], [-1, 3, -0.5], [0, -0.5, 2]])
MARKET = {"demand": [60, 20, 30], "demand_slope": SLOPE, "supply": 5, "supply_slope": [1, 2, 3]}


def test_market_minimises_the_potential_of_excess_supply():
    floor, cap = np.array([0, 8, 0.0]), np.array([9, np.inf, 20])
    result = Market(**MARKET, floor=floor, cap=cap).solve()
    root = np.linalg.cholesky(SLOPE + np.diag([1, 2, 3]))
    prices = lsq_linear(root.T, np.linalg.solve(root, [55, 15, 25]), (floor, cap), "bvls").x
    np.testing.assert_allclose(result.prices, prices)
    supply, demand = 5 + prices * [1, 2, 3], [60, 20, 30] - SLOPE @ prices
    np.testing.assert_allclose(result.traded, np.minimum(supply, demand))
    np.testing.assert_allclose(result.shortage, [demand[0] - supply[0], 0, 0])
    np.testing.assert_allclose(result.surplus, [0, supply[1] - demand[1], 0])

    def shortage(cap):
        return Market(**MARKET, floor=floor, cap=cap).solve().shortage[0]

    np.testing.assert_allclose(jax.grad(shortage)(cap), [-5, 0, 0])


def test_membrane_minimises_its_energy():
    obstacle = Obstacle(
        shape=(7, 5),
        lengths=(2, 1),
        load=lambda x, y: 20 * (x - 1),
        lower=-0.2,
        upper=lambda x, y: 0.3 + y / 10,
        boundary=lambda x, y: x * y / 10,
    )
    x, y = np.meshgrid(np.linspace(0, 2, 9), np.linspace(0, 1, 7), indexing="ij")

    def energy(inside):
        u = x * y / 10
        u[1:-1, 1:-1] = inside.reshape(7, 5)
        stretch = (np.diff(u, axis=0) ** 2).sum() * 4**2 + (np.diff(u, axis=1) ** 2).sum() * 6**2
        return stretch / 2 - (20 * (x - 1) * u).sum()

    bounds = [(-0.2, top) for top in (0.3 + y / 10)[1:-1, 1:-1].ravel()]
    best = minimize(energy, np.zeros(35), bounds=bounds, jac="3-point", tol=1e-14)
    result = obstacle.solve()
    np.testing.assert_allclose(result.height.ravel(), best.x, atol=1e-6)
    np.testing.assert_allclose(result.pressure.ravel(), best.jac, atol=1e-3)
    assert result.pressure[result.touches_lower].min() > 0
    assert result.pressure[result.touches_upper].max() < 0


def test_wrong_input_is_named():
    with pytest.raises(ValueError, match=r"cap has shape \(2,\)"):
        Market(**MARKET, cap=[1, 2])
    with pytest.raises(ValueError, match=r"load has shape \(4,\)"):
        Obstacle(shape=(4, 4), load=np.ones(4))
    with pytest.raises(ValueError, match="shape must be"):
        Obstacle(shape=(4, 0))
