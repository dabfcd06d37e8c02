"""Seeded batches of small problems, judged by enumerating their bases and by linear programming."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from oracles import all_solutions, lcp_residual, monotone_matrices

from jaxcp import LCP, MCP, AffineVI, Lemke, NewtonKrylov, Status, StochasticLCP, solve

COUNT, N = 300, 4


def integer_problems(rng):
    """Of every kind: full of ties, singular blocks, rays and infeasibility."""
    return rng.integers(-3, 4, (COUNT, N, N)) * 1.0, rng.integers(-3, 4, (COUNT, N)) * 1.0


def random_bounds(rng):
    lower = rng.choice([-np.inf, -1, 0, 0], (COUNT, N))
    return lower, np.maximum(lower, rng.choice([0, 2, np.inf, np.inf], (COUNT, N)))


def in_other_units(rng, M, q, lower, upper, decades):
    """The problems permuted and rescaled, and the map that takes their answers back."""
    order = rng.permutation(N)
    rows, columns = 10 ** rng.uniform(-decades, decades, (2, COUNT, N))
    rows *= 10 ** rng.uniform(-6, 6, (COUNT, 1))
    columns *= 10 ** rng.uniform(-6, 6, (COUNT, 1))
    M = (rows[:, :, None] * M * columns[:, None, :])[:, order][:, :, order]
    vectors = [x[:, order] for x in (rows * q, lower / columns, upper / columns)]
    return [M, *vectors], lambda z: np.asarray(z)[:, np.argsort(order)] * columns


def solved_in(dtype, *data):
    return solve(LCP(*(array.astype(dtype) for array in data)))


def is_feasible(M, q, lower, upper):
    """Whether some z in the box gives f the signs that its missing bounds demand."""
    rows = np.concatenate([-M[upper == np.inf], M[lower == -np.inf], np.zeros((1, N))])
    limits = np.concatenate([q[upper == np.inf], -q[lower == -np.inf], [0]])
    bounds = np.stack([lower, upper], axis=1)
    return scipy.optimize.linprog(np.zeros(N), rows, limits, bounds=bounds).status == 0


@pytest.mark.parametrize("decades", [None, 1.5])
def test_no_verdict_is_false_and_none_is_missed(dtype, rng, decades):
    data = *integer_problems(rng), *random_bounds(rng)
    stated, restore = in_other_units(rng, *data, decades) if decades else (data, np.asarray)
    solution = solved_in(dtype, *stated)
    status, z = np.asarray(solution.status), restore(solution.z)
    assert min(np.sum(status == Status.SOLVED), np.sum(status == Status.INFEASIBLE)) > 40
    for k, (M, q, lower, upper) in enumerate(zip(*data, strict=True)):
        if status[k] == Status.SOLVED:
            assert lcp_residual(M, q, z[k], lower, upper) < (2e-3 if dtype == np.float32 else 1e-8)
        else:
            assert not all_solutions(M, q, lower, upper)
        assert (status[k] == Status.INFEASIBLE) == (not is_feasible(M, q, lower, upper))


def assert_no_false_success(solution, M, q, dtype, found=0.97):
    """`found` is the share of the solvable problems that must be solved. None is monotone."""
    success, z = np.asarray(solution.success), solution.z[:, : q.shape[1]]
    solvable = np.array([bool(all_solutions(*each)) for each in zip(M, q, strict=True)])
    assert success[solvable].mean() >= found
    # A true solution may lie far out on a ray of them, where float64 rounds its rows.
    rounding = np.where(solvable, np.finfo(float).eps * np.abs(z).max(axis=1), 0)
    allowed = (2e-3 if dtype == np.float32 else 1e-7) + np.minimum(rounding, 1e-4)
    assert (lcp_residual(M, q, z) < allowed)[success].all()


@pytest.mark.parametrize("capacity", [1e3, 1e6, 1e20])
def test_a_generous_capacity_excuses_no_violation(dtype, rng, capacity):
    M, q = integer_problems(rng)
    M, q = np.clip(M, -1, 1), np.clip(q, -1, 1)
    M[:, -1], M[:, :, -1], q[:, -1] = 0, 0, capacity
    solution = solved_in(dtype, M, q, 0 * q, np.inf + q)
    assert_no_false_success(solution, M, q, dtype)


def as_function(M, q, z0, curvature=0, solver=None):
    """The last row gains `curvature * z'z`."""
    last = jnp.zeros_like(q).at[-1].set(curvature)
    return solve(MCP(lambda z: M @ z + q + last * (z @ z)), solver, z0=z0)


STATEMENTS = {
    "lcp": lambda M, q: solve(LCP(M, q, 0 * q, np.inf + q)),
    "function": lambda M, q: as_function(M, q, 0 * q),
    "scenarios": lambda M, q: solve(StochasticLCP(M, jnp.stack([q, q]))),
    "variational": lambda M, q: solve(AffineVI(M, q, -jnp.eye(N, dtype=q.dtype), 0 * q)),
}


def beside_a_large_equation(rng, dtype, slope, constant):
    """Integer problems whose last unknown has only its own row, `slope * z = constant`."""
    M, q = (np.clip(array, -1, 1).astype(dtype) for array in integer_problems(rng))
    M[:, -1], M[:, :, -1], q[:, -1] = 0, 0, -constant
    M[:, -1, -1] = slope
    return M, q


@pytest.mark.parametrize("statement", ["lcp", "function", "scenarios", "variational"])
def test_nor_does_a_large_constant_in_an_unrelated_row(dtype, rng, statement):
    large = 1e4 if dtype == np.float32 else 1e7
    # The last puts the rounding error of the large unknown nearer to the other constants.
    for slope, constant in (1, large), (large, large), (1, 100 * large):
        M, q = beside_a_large_equation(rng, dtype, slope, constant)
        solution = jax.vmap(STATEMENTS[statement])(M, q)
        assert_no_false_success(solution, M[:, :-1, :-1], q[:, :-1], dtype)


@pytest.mark.parametrize("length", [3, 40])
def test_a_large_constant_explains_the_unknowns_that_it_reaches(dtype, length):
    # Each unknown is the one before plus a constant that rounding nearly swallows.
    M, q = np.eye(length) - np.eye(length, k=-1), -np.ones(length)
    q[0] = -0.1 / np.finfo(dtype).eps
    solution = solve(LCP(M.astype(dtype), q.astype(dtype)))
    assert solution.success
    np.testing.assert_allclose(solution.z, -np.cumsum(q), rtol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("solver", "found"), [(None, 0.95), (NewtonKrylov(), 0.8)])
def test_a_function_does_not_pass_far_out_on_a_ray(dtype, rng, solver, found):
    M, q = (np.clip(array, -1, 1).astype(dtype) for array in integer_problems(rng))
    M[:, -1], M[:, :, -1], q[:, -1] = 0, 0, 1
    for distance in 0, 1, 1e3:
        starts = rng.uniform(0, distance, (COUNT, N)).astype(dtype)
        solution = jax.vmap(partial(as_function, curvature=1, solver=solver))(M, q, starts)
        assert_no_false_success(solution, M[:, :-1, :-1], q[:, :-1], dtype, found)


def test_a_unique_answer_does_not_depend_on_order_or_units(dtype, rng):
    data = monotone_matrices(rng, COUNT, N), rng.standard_normal((COUNT, N)), *random_bounds(rng)
    expected = [all_solutions(*each)[0] for each in zip(*data, strict=True)]
    stated, restore = in_other_units(rng, *data, 3)
    solution = solved_in(dtype, *stated)
    assert solution.success.all()
    close = 1e-3 if dtype == np.float32 else 1e-9
    np.testing.assert_allclose(restore(solution.z), expected, atol=close)


def test_certificates_prove_what_they_claim(rng):
    M, q = integer_problems(rng)
    solution = solve(LCP(M, q), Lemke())
    proven, y = np.asarray(solution.status == Status.INFEASIBLE), np.asarray(solution.certificate)
    assert proven.sum() > 40
    assert not y[~proven].any()
    assert (y >= 0).all()
    assert np.einsum("bij,bi->bj", M, y).max() < 1e-14
    assert ((q * y).sum(axis=1)[proven] < -1e-3).all()


def test_lemke_solves_degenerate_copositive_problems_on_its_first_path(rng):
    M = rng.integers(0, 3, (COUNT, N, N)) + np.eye(N)
    q = -rng.integers(0, 2, (COUNT, N))
    solution = solve(LCP(M, q), Lemke(restarts=0))
    assert solution.success.all()
    assert lcp_residual(M, q, solution.z).max() < 1e-13
