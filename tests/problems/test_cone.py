import jax.numpy as jnp
import numpy as np
import pytest
from oracles import all_solutions, monotone_matrices
from rectangular import assert_quadratic, cone, cone_violation, limit, solve_each, stacked, worst

import jaxcp

SHAPE, COUNT = (4, 6, 6, 1), 40  # more unknowns than rows, and dependent constraints


def test_rectangular_problems_with_dependent_constraints(rng, dtype):
    data = stacked([cone(rng, *SHAPE) for _ in range(COUNT)], dtype)
    solution = solve_each(jaxcp.ConeLCP, data)
    assert solution.success.all()
    assert solution.z.dtype == dtype
    assert worst(cone_violation, data, solution.z) < limit(dtype)
    (first, second), rows = solution.multipliers, np.concatenate(data[4:], axis=1)
    assert (first >= 0).all()
    combined = np.einsum("bij,bi->bj", rows, np.concatenate([first, second], axis=1))
    np.testing.assert_allclose(combined, solution.f.G, atol=limit(dtype))


@pytest.mark.parametrize(("first", "second", "rows"), [(1e8, 1e-8, 1), (1e-8, 1e8, 1e5)])
def test_units_of_f_g_and_the_constraints_do_not_matter(rng, dtype, first, second, rows):
    data = stacked([cone(rng, *SHAPE) for _ in range(COUNT)], dtype)
    units = first, first, second, second, rows, 1 / rows
    solution = solve_each(jaxcp.ConeLCP, [x * unit for x, unit in zip(data, units, strict=True)])
    assert solution.success.all()
    assert worst(cone_violation, data, solution.z) < limit(dtype)


def test_an_equation_that_holds_everywhere_up_to_rounding_constrains_nothing(rng):
    def instance():
        M, p, _, _, A, _ = cone(rng, *SHAPE)
        B = rng.standard_normal((1, 4))
        inside = np.eye(4) - B.T @ B / (B @ B.T)
        return inside @ M, inside @ p, inside @ M, rng.standard_normal(4), A, B

    data = stacked([instance() for _ in range(COUNT)])
    solution = solve_each(jaxcp.ConeLCP, data)
    assert solution.success.all()
    assert worst(cone_violation, data, solution.z) < 1e-9


def test_the_dual_cone_is_whole_when_a_and_b_together_are_dependent():
    """With multipliers `U G` for U = I, G = (1, -1) would be refused, although it is B'."""
    problem = jaxcp.ConeLCP(np.eye(2), [-1, -1], np.zeros((2, 2)), [1, -1], np.eye(2), [1, -1])
    solution = jaxcp.solve(problem, z0=[3, 3])
    assert solution.success
    np.testing.assert_allclose(solution.z, [3, 3])  # a start that solves it is kept
    np.testing.assert_allclose(solution.f.G, [1, -1])


def test_convergence_is_quadratic_with_a_singular_jacobian_and_no_isolated_solution(rng):
    data = stacked([cone(rng, 4, 7, 4, 0) for _ in range(10)])
    assert all(
        np.linalg.matrix_rank(np.concatenate(pair)) == 4
        for pair in zip(data[0], data[2], strict=True)
    )
    method = jaxcp.LevenbergMarquardt(damping=jnp.square, restarts=0)
    starts = 0.2 * rng.standard_normal((2, 10, 7))
    one, other = (solve_each(jaxcp.ConeLCP, data, method, z0, history=True) for z0 in starts)
    assert one.success.all()
    assert other.success.all()
    assert (np.abs(one.z - other.z).max(axis=1) > 0.01).all()
    for history in one.history:
        assert_quadratic(history)


def test_levenberg_marquardt_takes_a_box_problem(rng):
    M, q = monotone_matrices(rng, 20, 4), 3 * rng.standard_normal((20, 4))
    lower, upper = np.array([0, -1, -np.inf, -np.inf]), np.array([np.inf, 1, 0.5, np.inf])
    solution = jaxcp.solve(jaxcp.LCP(M, q, lower, upper), jaxcp.LevenbergMarquardt())
    assert solution.success.all()
    expected = [all_solutions(*each, lower, upper)[0] for each in zip(M, q, strict=True)]
    np.testing.assert_allclose(solution.z, expected, atol=1e-8)


def test_levenberg_marquardt_takes_a_nonlinear_problem():
    problem = jaxcp.MCP(lambda z: jnp.log(z + 0.5) - jnp.array([1.0, -2.0]))
    solution = jaxcp.solve(problem, jaxcp.LevenbergMarquardt(), z0=np.full(2, 30.0))
    assert solution.success
    np.testing.assert_allclose(solution.z, [np.e - 0.5, 0])
