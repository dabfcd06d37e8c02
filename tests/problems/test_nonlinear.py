"""Nonlinear problems: structure, poles, local minima, scaling, and those with no solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from oracles import natural_residual

from jaxcp import MCP, NewtonKrylov, ProjectedNewton, SemismoothNewton, Status, solve


def test_unknowns_and_bounds_may_be_pytrees():
    def market(z, demand):
        return {
            "price": z["supply"].sum() - demand / z["price"],
            "supply": jnp.array([[1.0, 9.0]]) + z["supply"] - z["price"],
        }

    problem = MCP(market, upper={"price": np.inf, "supply": [1.0, 5.0]}, args=(4.0,))
    solution = solve(problem, z0={"price": 1.0, "supply": np.zeros((1, 2))})
    assert solution.success
    np.testing.assert_allclose(solution.z["price"], 4)
    np.testing.assert_allclose(solution.z["supply"], [[1, 0]])
    np.testing.assert_allclose(solution.f["supply"], [[-2, 5]])


def test_bounds_give_the_shape_when_there_is_no_start():
    clipped = jax.vmap(lambda upper: solve(MCP(lambda z: z - 2, upper=upper)).z)
    np.testing.assert_allclose(clipped(np.array([[1.0, 3.0]])), [[1, 2]])


def singular_at_bounds(z):
    a, b, c, d, e = z
    return jnp.stack([jnp.log(a) + 3, jnp.sqrt(b) - 2, 1 - 4 / c, 1 / (1 - d) - 5, jnp.sqrt(e) + 1])


def test_logs_roots_and_poles_at_the_start(dtype):
    outside = []

    def f(z):
        jax.debug.callback(lambda z: outside.append(z.min() < 0 or z[3] > 1), z)
        return singular_at_bounds(z)

    problem = MCP(f, upper=[np.inf, np.inf, np.inf, 1, np.inf])
    for start in [0, 0, 0, 1, 0], [np.nan, -5, 1e4, 7, np.inf]:
        solution = solve(problem, z0=np.array(start, dtype))
        assert solution.success
        close = 1e-3 if dtype == np.float32 else 1e-9
        np.testing.assert_allclose(solution.z, [np.exp(-3), 4, 4, 0.8, 0], rtol=close)
    assert outside
    assert not any(outside)


# Each list holds scalar functions, and one compilation serves them all.
WITHOUT_A_SOLUTION = [
    lambda z: -1 / (1 + z),
    lambda z: -1 - z * z,
    lambda z: -1e-20 + 0 * z,
    lambda z: jnp.nan * z,
    lambda z: 1e-6 * (jnp.cbrt(z - 2) + jnp.sign(jnp.sign(z - 2) + 0.5) / 10),
    # These round to exactly zero further out.
    lambda z: -jnp.exp(-z),
    lambda z: -jnp.exp(-z * z),
    lambda z: jnp.tanh(z) - 1,
    lambda z: jax.nn.sigmoid(z) - 1,
    lambda z: jnp.log(z) - jnp.log(1 + z),
]
ZERO_FROM_10_ON = [
    lambda z: jnp.minimum(z - 10, 0),
    lambda z: jnp.minimum(z * z - 100, 0),
    lambda z: jnp.minimum(1 - 10 / z, 0),
]
ZERO_AT_10 = [
    lambda z: jnp.exp(z) - np.e**10,
    lambda z: np.e**-40 - jnp.exp(-4 * z),
    lambda z: jnp.tanh(z / 5) - float(np.tanh(2)),
]


def with_a_local_minimum(z):
    return (z - 1) ** 2 - 1.01


SCALARS = [*WITHOUT_A_SOLUTION, *ZERO_FROM_10_ON, *ZERO_AT_10, with_a_local_minimum]


def solve_one_of(family, f, start, solver=None):
    kind = np.int32(family.index(f))
    problem = MCP(lambda z, kind: jax.lax.switch(kind, family, z), args=(kind,))
    return solve(problem, solver, z0=start)


def solve_scalars(functions, starts, dtype, solver=None):
    solutions = [solve_one_of(SCALARS, f, dtype(x), solver) for f in functions for x in starts]
    return jax.tree.map(lambda *each: np.array(each), *solutions)


def test_the_default_leaves_a_local_minimum():
    stuck = solve(MCP(with_a_local_minimum), SemismoothNewton(), z0=0.0)
    assert stuck.status == Status.STATIONARY
    np.testing.assert_allclose(
        solve_scalars([with_a_local_minimum], [0], np.float64).z, 1 + 1.01**0.5
    )


def test_problems_without_a_solution_never_succeed(dtype):
    solution = solve_scalars(WITHOUT_A_SOLUTION, [0, 1], dtype)
    assert not solution.success.any()
    assert np.isfinite(solution.z).all()


def test_nor_do_they_for_the_methods_of_large_problems(dtype):
    assert not solve_scalars(WITHOUT_A_SOLUTION, [1], dtype, NewtonKrylov()).success.any()


def test_any_point_of_a_true_plateau_is_a_solution(dtype):
    solution = solve_scalars(ZERO_FROM_10_ON, [0.5, 9, 500], dtype)
    assert solution.success.all()
    assert (solution.z >= 10 - 1e-3).all()


def test_a_start_where_f_overflows_or_is_flat_only_costs_time(dtype):
    solution = solve_scalars(ZERO_AT_10, [1, 1e4], dtype)
    assert solution.success.all()
    np.testing.assert_allclose(solution.z, 10, rtol=1e-4)


def endless_market(z):
    output, price = z
    return jnp.stack([1 + output, output - (1 - jnp.tanh(price))])


RAYS = [
    lambda prices: jnp.stack([1 - 2 * prices[1] / prices[0], 2 - prices[0] / prices[1]]),
    lambda z: jnp.stack([z[0] - 2 * z[1], z[1] - jnp.sqrt(z[0] * z[1] / 2)]),
]
PAIRS = [endless_market, *RAYS]


def test_a_price_that_rises_without_end_clears_no_market(dtype):
    assert not solve_one_of(PAIRS, endless_market, np.ones(2, dtype)).success


def test_a_steep_slope_beside_a_pole_excuses_no_violation():
    # Only the ratio of the prices matters, so both may be tiny beside the activity level.
    problem = MCP(lambda z: jnp.stack([z[1] / z[0] - 2, 2 - z[1] / z[0], z[2] - 1e3]))
    for start in [1e-12, 2.00002e-12, 1e3], [1.0, 1.0, 1e9]:
        assert not solve(problem, z0=np.array(start), max_steps=0).success


@pytest.mark.slow
def test_a_ray_of_solutions_passes_if_f_has_no_constants(dtype):
    for f in RAYS:
        solution = solve_one_of(PAIRS, f, np.array([3e3, 1e3], dtype))
        assert solution.success
        np.testing.assert_allclose(solution.z[0], 2 * solution.z[1], rtol=1e-4)


def cournot(z, cost):
    total = z.sum()
    return cost + z**0.5 - 50 / total * (1 - z / (1.2 * total))


def test_ten_copies_in_different_units_solve_as_one_system(dtype):
    cost, weights = np.array([1, 2, 3, 40], dtype), np.logspace(-3, 4, 10, dtype=dtype)[:, None]
    alone = scipy.optimize.root(cournot, [5, 4, 3.0], args=(cost[:3],)).x
    problem = MCP(lambda z: weights * jax.vmap(cournot, (0, None))(z, cost))
    solution = solve(problem, z0=np.ones((10, 4), dtype))
    assert solution.success
    np.testing.assert_allclose(solution.z, np.tile([*alone, 0], (10, 1)), rtol=1e-3)


def test_a_batch_of_games_with_one_bad_cost(rng):
    costs = rng.uniform(1, 9, (70, 4))
    costs[7, 1] = np.nan
    solution = jax.vmap(lambda cost: solve(MCP(cournot, args=(cost,)), z0=np.ones(4)))(costs)
    assert solution.status[7] == Status.INVALID_INPUT
    assert solution.success.sum() == 69
    errors = natural_residual(solution.z, jax.vmap(cournot)(solution.z, costs))
    assert np.delete(errors, 7).max() < 1e-8


def test_a_batch_in_which_only_some_jacobians_need_row_exchanges(rng):
    M, roots = rng.standard_normal((9, 3, 3)), rng.standard_normal((9, 3))
    M[::3, 0, 0], M[1::3, 0, 0] = 0, 1e-18

    def first_step(M, root):
        problem = MCP(lambda z: M @ (z - root), lower=-np.inf)
        return solve(problem, ProjectedNewton(), z0=np.zeros(3), max_steps=1).z

    np.testing.assert_allclose(jax.vmap(first_step)(M, roots), roots, rtol=1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_f_do_not_matter(unit):
    solution = solve(MCP(lambda z, unit: unit * (z**3 - 8), args=(unit,)), z0=1.0)
    assert solution.success
    assert solution.z == pytest.approx(2, rel=1e-10)


def test_a_changed_closure_is_never_missed():
    level = np.array(4.0)

    def f(z):
        return z * z - level

    first = solve(MCP(f), z0=1.0).z
    level = np.array(9.0)
    np.testing.assert_allclose([first, solve(MCP(f), z0=1.0).z], [2, 3])
