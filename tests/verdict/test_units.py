"""Units do not matter: scaling rows and columns by powers of two changes no status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import all_solutions, monotone_matrices
from scipy.optimize import linprog
from statements import N, solve_as

from jaxcp import LCP, MCP, AffineVI, Status, solve

COUNT = 300  # as in test_properties.py, with which the programs are shared


def powers_of_two(rng, dtype):
    most = 12 if dtype == np.float32 else 30
    return 2.0 ** rng.integers(-most, most + 1, (2, COUNT, N))


def test_right_answers_in_lopsided_units_pass(dtype):
    if dtype == np.float32:
        M, q, powers = [[1.0625, 0, -1], [0, 4.0625, -2], [-1, -2, 2.0625]], [-3, 1, 0], [-6, -6, 6]
    else:
        M, q, powers = [[4, 2, -7], [2, 1, -3], [-5, -3, 9]], [-2, -1, 0], [-14, 14, 11]
    d = 2.0 ** np.array(powers)
    solution = solve(LCP((d[:, None] * M * d).astype(dtype), (d * q).astype(dtype)))
    assert solution.success
    assert any(np.allclose(solution.z * d, z, rtol=1e-4) for z in all_solutions(M, q))


@pytest.mark.parametrize("seed", range(3))
def test_scaling_changes_no_status(dtype, seed):
    """A third have a unique solution and zeros in q, and a third have none by a wide margin."""
    rng, third = np.random.default_rng(seed), COUNT // 3
    M, q = monotone_matrices(rng, COUNT, N), rng.standard_normal((COUNT, N))
    q[:third] *= rng.random((third, N)) < 0.5
    M[-third:, 1], q[-third:, 1] = -M[-third:, 0], -q[-third:, 0] - 0.5  # f_0 + f_1 < 0
    rows, columns = powers_of_two(rng, dtype)
    data = rows[:, :, None] * M * columns[:, None], rows * q, 0 * q, np.inf + q
    solution = solve(LCP(*(array.astype(dtype) for array in data)))
    assert solution.success[:-third].all()
    assert not solution.success[-third:].any()
    # In any units, the search for a certificate fails about once in a hundred times.
    assert (solution.status[-third:] == Status.INFEASIBLE).sum() >= 96
    expected = [all_solutions(*each)[0] for each in zip(M[:-third], q[:-third], strict=True)]
    close = 1e-3 if dtype == np.float32 else 1e-9
    np.testing.assert_allclose((solution.z * columns)[:-third], expected, atol=close)


@pytest.mark.parametrize("name", ["MCP", "AffineVI", "ExtendedHorizontalLCP"])
def test_nor_does_it_for_the_other_classes(dtype, rng, name):
    M, q = monotone_matrices(rng, COUNT, N), rng.standard_normal((COUNT, N))
    q *= rng.random(q.shape) < 0.7
    rows, columns = powers_of_two(rng, dtype)
    Ms, qs = (rows[:, :, None] * M * columns[:, None]).astype(dtype), (rows * q).astype(dtype)
    # Six at a time is the shape of test_every_model.py.
    parts = [solve_as(name, Ms[k : k + 6], qs[k : k + 6]) for k in range(0, 120, 6)]
    z, status = map(np.concatenate, zip(*parts, strict=True))
    assert (status == Status.SOLVED).all()
    expected = [all_solutions(*each)[0] for each in zip(M[:120], q[:120], strict=True)]
    close = 1e-3 if dtype == np.float32 else 1e-9
    np.testing.assert_allclose(z * columns[:120], expected, atol=close)


def test_a_matrix_a_million_times_q_hides_no_conflict_in_float32(rng):
    """The bounds hold two unknowns near one, and the rows of the other two sum to a constant."""
    M, q = monotone_matrices(rng, COUNT, N), rng.uniform(-3, -1, (COUNT, N))
    has_none = np.arange(COUNT) % 2 == 0
    M[has_none, 1] = -M[has_none, 0]
    lower = np.broadcast_to([0.0, 0, 1, 1], q.shape)
    with jax.enable_x64(False):
        data = (array.astype(np.float32) for array in (1e6 * M, q, lower, np.inf + q))
        success = np.asarray(solve(LCP(*data)).success)
    assert not success[has_none].any()
    assert success[~has_none].all()


@pytest.mark.slow
def test_nor_does_it_in_a_variational_inequality():
    # Moving z[0] up and z[1] down changes neither Mz nor the constraint, and lowers q'z.
    M, A = 1e6 * np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]]), [[-1, -1, -1]]
    with jax.enable_x64(False):
        for q, solvable in ([1, 1, 2], True), ([1, 2, 2], False):
            data = (np.array(x, np.float32) for x in (M, q, A, [1]))
            assert solve(AffineVI(*data)).success == solvable


@pytest.mark.parametrize("scale", [1e4, 1e6])
def test_nor_does_it_in_random_singular_programs(rng, scale):
    """A convex program has a solution if it is feasible and no ray lowers its cost."""
    count = 2 * COUNT
    roots, A = rng.integers(-2, 3, (count, N, 2)), rng.integers(-2, 3, (count, 3, N))
    M, q, a = roots @ roots.mT, rng.integers(-3, 4, (count, N)), rng.integers(-3, 4, (count, 3))

    def has_solution(M, q, A, a):
        is_feasible = linprog(0 * q, A, -a, bounds=(None, None)).success
        return is_feasible and linprog(q, A, 0 * a, M, 0 * q, bounds=(-1, 1)).fun > -1e-9

    solvable = np.array(list(map(has_solution, M, q, A, a)))
    with jax.enable_x64(False):
        data = (array.astype(np.float32) for array in (scale * M, q, A, a))
        success = np.asarray(solve(AffineVI(*data)).success)
    assert not success[~solvable].any()
    assert success[solvable].mean() > 0.94


@pytest.mark.parametrize("periods", [100, 150], ids=["dense", "sparse"])
def test_prices_may_fall_through_many_orders_of_magnitude(periods):
    """A growing harvest is eaten or stored, at present-value prices that fall to 1e-9."""
    time = np.linspace(0, 99, periods)
    weights, harvest = 0.85**time, 1.05**time

    def f(z):
        eaten, price, stock = z
        supply = harvest + jnp.append(0, stock[:-1]) - stock
        return jnp.stack(
            [price - weights / eaten, supply - eaten, price - jnp.append(price[1:], 0)]
        )

    expected = np.stack([harvest, weights / harvest, 0 * time])
    solution = solve(MCP(f), z0=1.1 * expected)
    assert solution.success
    np.testing.assert_allclose(solution.z, expected, rtol=1e-8)
