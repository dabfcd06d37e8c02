import jax
import numpy as np
import pytest
from oracles import central_difference
from scipy.optimize import linprog, minimize
from stochastic import theta

import jaxcp
from jaxcp.models import Refinery, SupplyChain


@pytest.fixture
def network(rng):
    """Two manufacturers, three retailers and four markets, with some links too dear to use."""
    return {
        "shipping_cost": rng.uniform(1, 25, (2, 3)),
        "delivery_cost": rng.uniform(1, 25, (3, 4)),
        "demand": rng.uniform(80, 120, 4),
        "demand_slope": rng.uniform(1, 2, 4),
        "production_cost": np.array([5.0, 8.0]),
        "production_slope": np.array([[0.2, 0.05], [0.05, 0.1]]),
        "shipping_slope": rng.uniform(0.1, 0.3, (2, 3)),
        "handling_cost": np.array(2.0),
        "handling_slope": rng.uniform(0.05, 0.1, 3),
        "delivery_slope": np.array(0.2),
    }


def test_the_supply_chain_maximises_welfare(network):
    def split(flows):
        return flows[:6].reshape(2, 3), flows[6:].reshape(3, 4)

    def net_cost(flows):
        shipments, sales = split(flows)
        made, bought = shipments.sum(axis=1), sales.sum(axis=0)
        total = made @ (network["production_cost"] + network["production_slope"] @ made / 2)
        for kind, x in ("shipping", shipments), ("handling", shipments.sum(0)), ("delivery", sales):
            total += np.sum(x * (network[f"{kind}_cost"] + network[f"{kind}_slope"] * x / 2))
        return total - bought @ ((network["demand"] - bought / 2) / network["demand_slope"])

    stock = {"type": "ineq", "fun": lambda flows: split(flows)[0].sum(0) - split(flows)[1].sum(1)}
    best = minimize(
        net_cost, np.ones(18), jac="3-point", bounds=[(0, None)] * 18, constraints=stock, tol=1e-11
    )
    found = SupplyChain(**network).solve()
    assert found.solution.success
    assert (found.sales == 0).any()
    np.testing.assert_allclose(found.shipments, split(best.x)[0], atol=1e-3)
    np.testing.assert_allclose(found.sales, split(best.x)[1], atol=1e-3)
    np.testing.assert_allclose(found.demand, found.sales.sum(axis=0))
    handling = network["handling_cost"] + network["handling_slope"] * split(best.x)[0].sum(axis=0)
    margins = np.asarray(found.retail_prices) - handling - np.asarray(found.wholesale_prices)
    np.testing.assert_allclose(margins[found.shipments > 0], 0, atol=1e-4)


def test_supply_chain_prices_have_derivatives_in_all_the_data(network, rng):
    def prices(network):
        found = SupplyChain(**network).solve()
        return found.market_prices, found.wholesale_prices

    direction = {name: rng.standard_normal(value.shape) for name, value in network.items()}
    moved = jax.jvp(prices, (network,), (direction,))[1]
    for found, wanted in zip(moved, central_difference(prices, network, direction), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-6)


def test_a_refinery_without_uncertainty_is_a_linear_program():
    yields, demands = np.array([[2, 6], [3, 3.0]]), np.array([180, 162.0])

    def plan(demands):
        refinery = Refinery(costs=[2, 3], yields=yields, demands=demands, capacity=100)
        return refinery.solve(model="expected_value")

    program = linprog([2, 3], [[1, 1], *-yields], [100, *-demands])
    found = plan(demands)
    np.testing.assert_allclose([*found.inputs, found.cost], [36, 18, 126])
    np.testing.assert_allclose(found.product_prices, -program.ineqlin.marginals[1:])
    assert found.shortage_probability == 0
    np.testing.assert_allclose(jax.grad(lambda d: plan(d).cost)(demands), found.product_prices)


@pytest.mark.slow
def test_the_refinery_with_all_its_scenarios():
    refinery = Refinery.example()
    M, q, weights = map(np.asarray, jax.tree.leaves(refinery.problem))
    assert q.shape == (3465, 5)
    plan = refinery.solve()
    assert plan.solution.status == jaxcp.Status.STATIONARY
    best = minimize(theta, np.ones(5), (M, q, weights), "SLSQP", bounds=[(0, None)] * 5, tol=1e-10)
    assert theta(plan.solution.z, M, q, weights) <= best.fun + 1e-9
    short = (np.asarray(refinery.yields) @ np.asarray(plan.inputs) < refinery.demands).any(axis=1)
    assert plan.shortage_probability == pytest.approx(weights[short].sum())
    assert plan.shortage_probability < 0.01


def test_wrong_shapes_raise(network):
    with pytest.raises(ValueError, match=r"handling_slope has shape \(2,\)"):
        SupplyChain(**network | {"handling_slope": [1, 2]})
    with pytest.raises(ValueError, match="delivery_cost has shape"):
        SupplyChain(**network | {"delivery_cost": np.ones((4, 3))})
    with pytest.raises(ValueError, match="demands has shape"):
        Refinery(costs=[1, 2], yields=np.ones((4, 3, 2)), demands=np.ones((5, 3)), capacity=1)
    with pytest.raises(ValueError, match="model must be"):
        Refinery(costs=[1], yields=[[1]], demands=[1], capacity=1).solve(model="mean")
