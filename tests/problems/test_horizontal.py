import jax
import numpy as np
import pytest
from oracles import all_solutions, monotone_matrices
from rectangular import (
    assert_quadratic,
    horizontal,
    horizontal_violation,
    limit,
    solve_each,
    stacked,
    worst,
)

import jaxcp
from jaxcp._forms.pairs import Affine

COUNT, SMOOTHING = 50, jaxcp.SmoothingLevenbergMarquardt()


def instances(rng, dtype=float, m=None):
    data, answers = zip(*(horizontal(rng, 6, 2, 2, m) for _ in range(COUNT)), strict=True)
    return stacked(data, dtype), stacked(answers, dtype)


def test_the_plain_problem_is_an_lcp(rng):
    M, q = monotone_matrices(rng, 4), rng.standard_normal(4)
    solution = jaxcp.solve(jaxcp.HorizontalLCP(M.tolist(), np.eye(4, dtype=int), -q[:, None]))
    (expected,) = all_solutions(M, q)
    assert solution.success
    np.testing.assert_allclose(solution.z.x, expected, atol=1e-12)
    np.testing.assert_allclose(solution.z.y, M @ expected + q, atol=1e-12)
    assert solution.z.free.shape == (0,)


@pytest.mark.slow
def test_degenerate_problems_are_solved_from_far_starts(rng, dtype):
    for m in None, 8:  # monotone, and not
        data, answers = instances(rng, dtype, m)
        for distance in 0, 1e2, 1e6:
            start = tuple(distance * rng.standard_normal(x.shape).astype(dtype) for x in answers)
            solution = solve_each(jaxcp.HorizontalLCP, data, SMOOTHING, start, history=True)
            assert solution.success.all()
            size = max(1, np.abs(solution.z.x).max(), np.abs(solution.z.y).max())
            assert worst(horizontal_violation, data, solution.z) < limit(dtype) * size
            assert (np.minimum(solution.z.x, solution.z.y) == 0).all()


def test_convergence_is_quadratic_at_a_degenerate_solution(rng):
    data, answers = instances(rng)
    assert ((answers[0] == 0) & (answers[1] == 0)).any(axis=1).all()
    start = tuple(x + 0.05 * rng.standard_normal(x.shape) for x in answers)
    solution = solve_each(jaxcp.HorizontalLCP, data, SMOOTHING, start, history=True)
    np.testing.assert_allclose(np.hstack(solution.z), np.hstack(answers), atol=1e-9)
    for history in solution.history:
        assert_quadratic(history)


def test_the_radius_confines_the_answer():
    """x - y = u + 1 has solutions of every length above the square root of a half."""
    method = jaxcp.SmoothingLevenbergMarquardt(radius=0.8, restarts=0)
    inside, outside = (
        jaxcp.solve(jaxcp.HorizontalLCP(1, 1, q, 1), method, z0=(50, 0, 49)) for q in (1, 2)
    )
    assert inside.success
    assert not outside.success
    assert np.linalg.norm(np.hstack(inside.z)) <= 0.8 + 1e-12


def test_a_batch_that_shares_its_matrices_shares_their_elimination(rng):
    M, N, qs = monotone_matrices(rng, 4), np.eye(4) + 0.1, rng.standard_normal((3, 4))

    def reduced(q):
        return jaxcp.HorizontalLCP(N @ M, N, q)._reduce(None, None)[0].eliminated

    slopes, offsets = jax.vmap(reduced, out_axes=Affine(None, 0))(qs)
    np.testing.assert_allclose(slopes, M, atol=1e-12)
    np.testing.assert_allclose(offsets @ N.T, -qs, atol=1e-12)
