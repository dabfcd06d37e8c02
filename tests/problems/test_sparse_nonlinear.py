"""Large MCPs whose sparse Jacobian is found, coloured and factored."""

import pickle
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from oracles import central_difference, natural_residual

import jaxcp
from jaxcp._linalg import direct, pattern
from jaxcp._problems import jacobians
from jaxcp._xla import clock

SIDE = 4
PLACES = np.indices((SIDE, SIDE)).reshape(2, -1).T
TAILS, HEADS = np.nonzero(np.abs(PLACES[:, None] - PLACES).sum(-1) == 1)
NODES, ROADS = SIDE**2, len(TAILS)
TRIPS = np.random.default_rng(0).integers(0, 5, (NODES, NODES)) * (1 - np.eye(NODES))
START = {"flow": np.zeros((NODES, ROADS)), "time": np.zeros((NODES, NODES))}
UPPER = {"flow": np.inf, "time": np.where(np.eye(NODES), 0, np.inf)}


def wardrop(z, capacity):
    """Flows by destination are not unique, and the entries of congestion vanish at the start."""
    flow, time = z["flow"], z["time"]
    cost = 1 + (flow.sum(axis=0) / capacity) ** 4
    leaving = jnp.zeros_like(time).at[:, TAILS].add(flow).at[:, HEADS].add(-flow)
    return {"flow": cost[None] + time[:, HEADS] - time[:, TAILS], "time": leaving - TRIPS}


def travel_time(capacity):
    solution = jaxcp.solve(jaxcp.MCP(wardrop, upper=UPPER, args=(capacity,)), z0=START)
    return (solution.z["time"] * TRIPS).sum(), solution


@pytest.mark.parametrize("is_costly", [False, True])
def test_traffic_equilibrium(is_costly, monkeypatch):
    monkeypatch.setattr(pattern.Pattern, "is_costly", is_costly)
    jacobians._detected.cache_clear()
    _, solution = travel_time(np.full(ROADS, 20.0))
    jacobians._detected.cache_clear()
    assert solution.success
    flow, time = solution.z["flow"], np.asarray(solution.z["time"])
    cost = 1 + (np.asarray(flow).sum(axis=0) / 20) ** 4
    shortest = sp.csgraph.dijkstra(sp.csr_array((cost, (HEADS, TAILS))))
    np.testing.assert_allclose(time[TRIPS > 0], shortest[TRIPS > 0], rtol=1e-9)


def test_gradient_where_the_flows_are_not_unique(rng):
    capacity, direction = rng.uniform(15, 30, ROADS), rng.standard_normal(ROADS)
    gradient, _ = jax.grad(travel_time, has_aux=True)(capacity)
    expected = central_difference(lambda c: travel_time(c)[0], capacity, direction, 1e-5)
    np.testing.assert_allclose(gradient @ direction, expected, rtol=1e-5)


def economies(z, labour, capital):
    """The wage of each is its numeraire, so spare labour leaves it without an equilibrium."""
    y, p, w, r, income = z
    rows = w + r - 2 * p, 2 * y - income / p, labour - y, capital - y
    return jnp.stack([*rows, income - labour * w - capital * r])


def test_prices_that_run_away_or_collapse_are_no_solution(rng):
    count = 320
    start = np.outer([1, 1, 1, 1, 2], np.ones(count))
    is_wage = np.outer(np.arange(5) == 2, np.ones(count))

    def solve(labour, lower, upper):
        problem = jaxcp.MCP(economies, lower, upper, (np.full(count, labour), np.ones(count)))
        return jaxcp.solve(problem, z0=start, max_steps=10)

    fixed = is_wage, np.where(is_wage, 1, np.inf)
    assert solve(1.0, *fixed).success
    assert not solve(1.1, *fixed).success
    floating = solve(1.1, 0 * is_wage, is_wage + np.inf)
    assert floating.success
    _, p, w, r, _ = np.asarray(floating.z)
    np.testing.assert_allclose([w / p, r / p], np.outer([0, 2], np.ones(count)), atol=1e-8)


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_fixed_unknowns_may_have_infinite_slopes_and_undefined_rows(transform):
    """`2 x_i - x_j / 2 = target`, beside unknowns y that are fixed at zero."""
    n = 300
    partners, kinds = np.random.default_rng(0).permutation(n), np.arange(n) % 3

    def f(z, target):
        x, y = z
        rows = jnp.where(kinds == 0, 1 - 1 / y, jnp.where(kinds == 1, x * y / y, y + 1))
        return jnp.stack([2 * x - x[partners] / 2 - target - jnp.sqrt(y), rows])

    def total(target, upper):
        problem = jaxcp.MCP(f, upper=upper, args=(target,))
        solution = jaxcp.solve(problem, z0=np.outer([1.0, 0], np.ones(n)))
        return solution.z.sum(), solution

    upper = np.outer([np.inf, 0], np.ones(n))
    gradient, solution = transform(jax.grad(total, has_aux=True))(np.full(n, 3.0), upper)
    assert solution.success
    np.testing.assert_allclose(solution.z, np.outer([2, 0], np.ones(n)), rtol=1e-12)
    np.testing.assert_allclose(gradient, 2 / 3, rtol=1e-9)


def test_a_pattern_from_the_user_serves_where_none_can_be_read(rng):
    n = 100
    partners = rng.permutation(n)

    def f(z, partners):
        return z**3 + z - 0.5 * z[partners] - np.linspace(-1, 3, n)

    marks = sp.eye_array(n, format="csr")
    problem = jaxcp.MCP(f, args=(partners,), sparsity=marks + marks[partners])
    solution = jaxcp.solve(problem, z0=np.zeros(n))
    assert solution.success
    assert natural_residual(solution.z, f(np.asarray(solution.z), partners)) < 1e-12
    assert pickle.loads(pickle.dumps(problem._sparsity)) == problem._sparsity
    with pytest.raises(ValueError, match=r"sparsity has shape \(99, 99\)"):
        jaxcp.solve(jaxcp.MCP(f, args=(partners,), sparsity=np.eye(99)), z0=np.zeros(n))


@pytest.mark.slow
def test_an_incomplete_pattern_is_noticed_beside_a_row_in_other_units():
    n = 500
    weights = np.r_[1e4, np.ones(n - 1)].astype(np.float32)

    def seventh(target):
        def f(z):
            return weights * (z - target).at[7].add(-0.5 * z[300])

        return jaxcp.solve(jaxcp.MCP(f, sparsity=sp.eye_array(n)), z0=jnp.zeros(n)).z[7]

    with jax.enable_x64(False):
        gradient = np.asarray(jax.grad(seventh)(jnp.ones(n)))
    np.testing.assert_allclose(gradient[[7, 300]], [1, 0.5], rtol=1e-4)


@pytest.mark.slow
def test_a_large_function_may_draw_random_numbers_and_use_a_mesh():
    n, mesh = 402, jax.sharding.Mesh(jax.devices()[:1], "x")
    keys = jax.random.split(jax.random.key(0), 3)
    doubled = jax.shard_map(lambda x: 2 * x, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
    targets = np.mean([jax.random.normal(key, (n,)) for key in keys], axis=0)

    def f(z):
        return doubled(jax.lax.map(lambda key: z - jax.random.normal(key, (n,)), keys).mean(axis=0))

    solution = jaxcp.solve(jaxcp.MCP(f), z0=np.ones(n))
    assert solution.success
    np.testing.assert_allclose(solution.z, np.maximum(targets, 0), atol=1e-12)


def test_no_model_is_solved_once_the_time_is_up(monkeypatch):
    """The clock runs out at the third factorisation, within the first linearised problem."""
    factor, count = direct.Factoriser.factor, []
    monkeypatch.setattr(direct.Factoriser, "factor", lambda *x: (count.append(1), factor(*x)))
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: len(count)))
    problem = jaxcp.MCP(wardrop, upper=UPPER, args=(np.full(ROADS, 20.0),))
    assert jaxcp.solve(problem, z0=START, time_limit=3).status == jaxcp.Status.MAX_STEPS
    assert 3 <= len(count) <= 6


@pytest.mark.parametrize(
    "solver",
    [jaxcp.JosephyNewton(), jaxcp.DirectInteriorPoint(), jaxcp.SparseSmoothingNewton()],
    ids=repr,
)
def test_the_methods_that_factor_can_be_named(solver):
    problem = jaxcp.MCP(lambda z: z**3 + z + z[::-1] / 2 - np.array([2.0, -1, -0.5]))
    solution = jaxcp.solve(problem, solver, z0=np.ones(3))
    assert solution.success
    np.testing.assert_allclose(solution.z, [1, 0, 0], atol=1e-7)
    with pytest.raises(TypeError, match="entries for 10,000 unknowns are not known"):
        jaxcp.solve(jaxcp.LCP(lambda v: v, np.ones(10**4)), solver)


def test_an_edit_outside_jit_traces_no_method_again(monkeypatch):
    travel_time(np.full(ROADS, 20.0))
    monkeypatch.setattr(jaxcp.JosephyNewton, "_step", None)

    def with_a_toll(z, capacity):
        rows = wardrop(z, capacity)
        return rows | {"flow": rows["flow"].at[0, 0].add(jnp.tanh(z["flow"][1, 1]))}

    problem = jaxcp.MCP(with_a_toll, upper=UPPER, args=(np.full(ROADS, 20.0),))
    solution = jaxcp.solve(problem, z0=START)
    assert solution.success
    rows = with_a_toll(solution.z, 20.0)
    assert natural_residual(solution.z["flow"].ravel(), rows["flow"].ravel()) < 1e-10
