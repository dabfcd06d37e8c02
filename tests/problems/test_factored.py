"""Sparse problems that are factored. Most share one market's pattern, and so their compilations."""

import threading
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from grids import planted, tridiagonal
from jax.experimental import sparse
from networks import market
from oracles import natural_residual

import jaxcp
from jaxcp import Status
from jaxcp._linalg import direct, fill, pattern
from jaxcp._xla import clock, threads

MARKET = market()
M, Q, LOWER, UPPER = MARKET.conditions()


def solve(q=Q, matrix=M, lower=LOWER, upper=UPPER, **options):
    return jaxcp.solve(jaxcp.LCP(matrix, q, lower, upper), **options)


def assert_solves(solution, q=Q, matrix=M, lower=LOWER, upper=UPPER):
    assert solution.success
    z = np.asarray(solution.z)
    assert natural_residual(z, matrix @ z + q, lower, upper) < 1e-10


def assert_certifies(solution, matrix, q, lower, upper):
    assert solution.status == Status.INFEASIBLE
    y = np.asarray(solution.certificate) / np.abs(solution.certificate).max()
    assert ((y <= 0) | np.isinf(upper)).all()
    assert ((y >= 0) | np.isinf(lower)).all()
    slope = matrix.T @ y
    moves = np.abs(slope) > 1e-12
    assert q @ y + slope[moves] @ np.where(slope > 0, upper, lower)[moves] < -1e-6


def test_prices_are_those_of_the_simplex_method(dtype):
    solution = solve(*(each.astype(dtype) for each in (Q, M, LOWER, UPPER)))
    assert solution.success
    assert solution.z.dtype == dtype
    expected = MARKET.by_simplex().eqlin.marginals
    assert np.ptp(expected) > 10, "the network is congested"
    close = 1e-9 if dtype == np.float64 else 1e-3
    np.testing.assert_allclose(solution.z[MARKET.prices], expected, rtol=close)


@pytest.mark.parametrize("spread", [0, 1, 3])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_change_nothing(unit, spread, rng):
    units = 10 ** rng.uniform(-spread, spread, len(Q))
    matrix, sizes = sp.diags_array(units) @ M @ sp.diags_array(units), unit / units
    solution = solve(unit * units * Q, matrix, sizes * LOWER, sizes * UPPER)
    assert solution.success
    assert 2 * solution.steps < 3 * solve().steps
    prices = (solution.z / sizes)[MARKET.prices]
    np.testing.assert_allclose(prices, MARKET.by_simplex().eqlin.marginals, rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_money_may_have_any_unit_and_huge_prices_excuse_no_unmet_demand(unit):
    q = MARKET._replace(cost=unit * MARKET.cost).conditions()[1]
    solution = solve(q)
    assert solution.success
    assert solution.steps < 2 * solve().steps
    assert np.abs((M @ np.asarray(solution.z) + q)[MARKET.prices]).max() < 1e-9
    expected = unit * MARKET.by_simplex().eqlin.marginals
    np.testing.assert_allclose(solution.z[MARKET.prices], expected, rtol=1e-8)


@pytest.mark.parametrize("size", [1, 1e30])
def test_a_fixed_unknown_plays_no_part(size):
    """The first angle is fixed at zero, with its row and column in absurd units."""
    is_fixed = np.arange(len(Q)) == len(MARKET.demand)
    units = sp.diags_array(np.where(is_fixed, size, 1.0))
    bounds = (np.where(is_fixed, 0, each) for each in (LOWER, UPPER))
    solution = solve(np.where(is_fixed, -size, Q), units @ M @ units, *bounds)
    assert solution.success
    expected = MARKET.by_simplex().eqlin.marginals
    np.testing.assert_allclose(solution.z[MARKET.prices], expected, rtol=1e-9)


def test_huge_bounds_stand_for_none():
    assert_solves(solve(lower=np.maximum(LOWER, -1e20), upper=np.minimum(UPPER, 1e20)))


def test_degenerate_markets_are_solved_or_proved_infeasible(rng):
    """Round numbers make ties in costs, and demands that exhaust a line or a plant exactly."""
    feasible = 0
    for load in np.linspace(1, 3.2, 24):
        case = MARKET._replace(
            cost=np.round(MARKET.cost, -1),
            demand=np.round(load * rng.uniform(0.5, 1.5, len(MARKET.demand))),
            limits=np.round(MARKET.limits),
            upper=np.round(MARKET.upper),
        )
        _, q, lower, upper = case.conditions()
        solution, reference = solve(q, M, lower, upper), case.by_simplex()
        feasible += reference.success
        if reference.success:
            assert_solves(solution, q, M, lower, upper)
            np.testing.assert_allclose(case.cost @ solution.z[: len(case.cost)], reference.fun)
        else:
            assert_certifies(solution, M, q, lower, upper)
    assert 3 < feasible < 21


@pytest.mark.parametrize(
    ("transform", "options"),
    [(lambda f: f, {}), pytest.param(jax.jit, {"precompile": True}, marks=pytest.mark.slow)],
)
def test_a_band_without_a_solution_gets_its_certificate(transform, options):
    n = 2000
    free_ends = tridiagonal(n, -1, 2, -1) - sp.diags_array(1.0 * np.isin(np.arange(n), [0, n - 1]))
    q, zeros = np.sin(np.arange(n)) - 0.01, np.zeros(n)
    solution = transform(lambda q: jaxcp.solve(jaxcp.LCP(free_ends, q), **options))(q)
    assert_certifies(solution, free_ends, q, zeros, zeros + np.inf)


def test_a_matrix_that_no_signs_make_symmetric_with_a_dense_row(rng, monkeypatch):
    """SuperLU factors it. SciPy frees such a factor only in the thread that made it."""
    splu, made, freed = direct.splu, [], []

    class Watched:
        def __init__(self, *arguments):
            self.solve, self.thread = splu(*arguments).solve, threading.get_ident()
            made.append(self.thread)

        def __del__(self):
            freed.append(self.thread == threading.get_ident())

    monkeypatch.setattr(direct, "splu", Watched)
    n = 3000
    chords = sp.diags_array(rng.standard_normal(n - 40), offsets=40).tolil()
    chords[0] = rng.random(n)
    damping = sp.diags_array(1.0 * (np.arange(n) % 3 > 0))
    matrix = chords - chords.T + damping @ tridiagonal(n, -1, 4, 0.5) @ damping
    q, _ = planted(matrix, rng)
    assert_solves(jaxcp.solve(jaxcp.LCP(matrix, q)), q, matrix, 0, np.inf)
    assert len(made) == sum(freed) > 0


@pytest.mark.parametrize("is_late", [False, True])
def test_factoring_ends_with_the_time_even_in_the_search_for_a_certificate(is_late, monkeypatch):
    """The clock counts factorisations."""
    factor, sizes = direct.Factoriser.factor, []

    def counted(linear, shift):
        sizes.append(len(shift))
        factor(linear, shift)

    monkeypatch.setattr(direct.Factoriser, "factor", counted)
    monkeypatch.setattr(clock, "time", SimpleNamespace(monotonic=lambda: len(sizes)))
    q = MARKET._replace(demand=10 * MARKET.demand).conditions()[1]
    assert solve(q, time_limit=1e6).status == Status.INFEASIBLE
    limit = 3 + is_late * sizes.index(2 * len(q))
    sizes.clear()
    assert solve(q, time_limit=limit).status == Status.MAX_STEPS
    assert len(sizes) == limit


def test_bad_values_a_start_and_a_cap():
    poisoned = M.copy()
    poisoned.data[5] = np.nan
    for failure in solve(matrix=poisoned), solve(Q + np.inf), solve(lower=UPPER, upper=LOWER):
        assert failure.status == Status.INVALID_INPUT
        assert np.isfinite(failure.z).all()
    cold = solve()
    assert solve(z0=cold.z).steps <= 1 < cold.steps
    assert solve(Q * (1 + 1e-4), z0=cold.z).steps == 1
    short = solve(solver=jaxcp.SparseInteriorPoint(), max_steps=3, history=True)
    assert (short.status, short.steps) == (Status.MAX_STEPS, 3)
    assert np.isfinite(short.history).all()
    assert ((short.z >= LOWER) & (short.z <= UPPER)).all()


def test_a_start_saves_steps_where_the_active_set_changes(rng):
    start, steps = np.asarray(solve().z), np.zeros(2)
    for _ in range(5):
        q = MARKET._replace(demand=MARKET.demand * rng.lognormal(0, 0.1, 80)).conditions()[1]
        warm, cold = solve(q, z0=start), solve(q)
        assert_solves(warm, q)
        assert warm.steps > 1, "the active set has changed"
        steps += warm.steps, cold.steps
    assert steps[0] < 0.8 * steps[1]


def test_a_batch_is_one_call_of_the_host_whose_instances_keep_apart(rng, monkeypatch):
    divide, sizes = threads._map, []

    def in_two_threads(function, most_threads, size, *rest):
        sizes.append(size)
        return divide(function, lambda _: 2, size, *rest)

    monkeypatch.setattr(threads, "_map", in_two_threads)
    qs = Q * rng.uniform(0.95, 1.05, (5, len(Q)))
    qs[1, 0], qs[2, MARKET.prices] = np.nan, -10
    batch = solve(qs)
    assert sizes == [5]
    assert batch.status[1:3].tolist() == [Status.INVALID_INPUT, Status.INFEASIBLE]
    for k in 0, 3, 4:
        np.testing.assert_array_equal(batch.z[k], solve(qs[k]).z)
    assert batch.success.sum() == 3


def test_scenarios_under_jit_and_vmap_with_derivatives_in_all_data(rng):
    entries, weights = sparse.BCOO.from_scipy_sparse(M), rng.standard_normal(len(MARKET.demand))
    is_susceptance = np.abs(M.tocoo().data) != 1

    def loss(q, upper, stiffness):
        values = entries.data * jnp.where(is_susceptance, stiffness, 1)
        z = solve(q, sparse.BCOO((values, entries.indices), shape=M.shape), upper=upper).z
        angles = z[len(weights) : 2 * len(weights)]
        return weights @ (z[MARKET.prices] + z[: len(weights)] + 100 * (angles - angles[0]))

    data = Q * rng.uniform(0.9, 1.1, (3, len(Q))), UPPER + np.zeros((3, 1)), np.ones((3, 1))
    both = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1, 2))))
    change = [1e-7 * rng.standard_normal(each.shape) for each in data]
    change[0][:, len(weights) : 2 * len(weights)] = 0  # a cost on an angle would have no minimum
    ahead, behind = (
        both(*(x + s * dx for x, dx in zip(data, change, strict=True)))[0] for s in (1, -1)
    )
    slopes = sum((g * dx).sum(axis=1) for g, dx in zip(both(*data)[1], change, strict=True))
    np.testing.assert_allclose(slopes, (ahead - behind) / 2, rtol=1e-4)


def test_forward_derivative_is_the_least_norm_one_where_solutions_are_many():
    more = np.zeros_like(Q)
    more[MARKET.prices.start] = -1
    solution, change = jax.jvp(solve, (Q,), (more,))
    outputs, angles = np.split(np.asarray(change.z)[: len(MARKET.cost)], 2)
    np.testing.assert_allclose(
        MARKET.balance @ np.r_[outputs, angles], -more[MARKET.prices], atol=1e-8
    )
    np.testing.assert_allclose(MARKET.cost[: len(outputs)] @ outputs, solution.z[MARKET.prices][0])
    assert np.abs(angles).max() < 1


def test_a_sweep_gives_what_single_solves_do(rng):
    qs = Q * rng.uniform(0.95, 1.05, (6, len(Q)))
    swept = jaxcp.sweep(lambda q: jaxcp.LCP(M, q, LOWER, UPPER), qs, chunk_size=2)
    np.testing.assert_allclose(swept.z, [solve(q).z for q in qs], atol=1e-9)


def test_export_for_the_cpu_calls_no_host_and_solves(rng):
    n, order = 500, rng.permutation(500)
    matrix = tridiagonal(n, -1, 3, -0.5)[order][:, order]
    q, z = planted(matrix, rng)
    program = jax.jit(lambda q: jaxcp.solve(jaxcp.LCP(matrix, q), jaxcp.SparseInteriorPoint()).z)
    assert "callback" in program.lower(q).as_text()
    exported = jax.export.export(program)(q)
    assert "callback" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(q), z, atol=1e-9)


def test_a_factor_too_large_for_memory_is_never_begun(monkeypatch):
    monkeypatch.setattr(fill, "MOST_ENTRIES", 1000)
    monkeypatch.setattr(pattern, "_recent", [])
    problem = jaxcp.LCP(M, Q, LOWER, UPPER)
    assert problem.M.route is pattern.Route.ITERATE
    assert not pattern._recent[0].pattern.idle
    assert "too large for memory" in problem._advice()[Status.STALLED]
