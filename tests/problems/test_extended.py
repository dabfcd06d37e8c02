import numpy as np
import pytest
from rectangular import (
    extended,
    extended_violation,
    limit,
    solve_each,
    stacked,
    variational,
    worst,
)
from scipy.optimize import linprog

import jaxcp
from jaxcp import Status

SHAPE, COUNT = (3, 5, 2, 1), 100


def instances(rng, dtype=float, monotone=True):
    return stacked([extended(rng, *SHAPE, monotone) for _ in range(COUNT)], dtype)


def emptied(data):
    """The first side constraint becomes `F_0 + G_1 <= -0.1`."""
    M, p, N, q, A, a, B, b = map(np.copy, data)
    A[:, 0], a[:, 0] = M[:, 0] + N[:, 1], p[:, 0] + q[:, 1] + 0.1
    return M, p, N, q, A, a, B, b


@pytest.mark.slow
def test_side_constraints_hold_in_any_units(rng, dtype):
    M, p, N, q, A, a, B, b = data = instances(rng, dtype)
    unknowns = (10 ** rng.uniform(-4, 4, (COUNT, 1, 5))).astype(dtype)
    scaled = []
    for matrix, offset in (M, p), (N, q), (A, a), (B, b):
        rows = (10 ** rng.uniform(-4, 4, offset.shape)).astype(dtype)
        scaled += [rows[:, :, None] * matrix * unknowns, 1e-6 * rows * offset]
    for given, unit in (data, 1), (scaled, 1e6 * unknowns[:, 0]):
        solution = solve_each(jaxcp.ExtendedLCP, given)
        assert solution.success.all()
        assert worst(extended_violation, data, solution.z * unit) < limit(dtype)


@pytest.mark.slow
def test_the_default_solves_problems_that_are_not_monotone(rng):
    data = instances(rng, monotone=False)
    solution = solve_each(jaxcp.ExtendedLCP, data)
    assert solution.success.all()
    assert worst(extended_violation, data, solution.z) < 1e-9


def test_an_empty_set_is_proved_empty(rng):
    M, p, N, q, A, a, B, b = data = emptied(instances(rng))
    for method in None, jaxcp.HalfspaceProjection():
        solution = solve_each(jaxcp.ExtendedLCP, data, method)
        assert (solution.status == Status.INFEASIBLE).all()
        y, rows = solution.certificate, np.concatenate([M, N, -A, B], axis=1)
        assert (y[:, :-1] >= 0).all()
        np.testing.assert_allclose(np.einsum("bi,bij->bj", y, rows), 0, atol=1e-12)
        assert ((y * np.concatenate([p, q, -a, b], axis=1)).sum(axis=1) < -1e-3).all()


@pytest.mark.slow
def test_a_feasible_problem_without_a_solution_is_neither_solved_nor_called_infeasible(rng):
    M, p, N, q, A, a, B, b = instances(rng)
    A[:, 0], a[:, 0], A[:, 1], a[:, 1] = -M[:, 0], 1e-3 - p[:, 0], -N[:, 0], 1e-3 - q[:, 0]
    solution = solve_each(jaxcp.ExtendedLCP, (M, p, N, q, A, a, B, b))
    assert not solution.success.any()
    assert np.isfinite(solution.z).all()
    rows, offsets = np.concatenate([-M, -N, A], axis=1), np.concatenate([p, q, -a], axis=1)
    for i, status in enumerate(solution.status):
        program = linprog(np.zeros(5), rows[i], offsets[i], B[i], -b[i], bounds=(None, None))
        assert (status == Status.INFEASIBLE) == (program.status == 2)


def test_halfspace_projection_honours_what_the_printed_reduction_drops(rng):
    M, p, N, q, A, a, B, b = data = instances(rng)
    solution = solve_each(jaxcp.ExtendedLCP, data, jaxcp.HalfspaceProjection())
    assert solution.success.all()
    assert worst(extended_violation, data, solution.z) < 1e-9

    # For F = z1 - z2, G = z1 and z2 >= 1, the printed problem has T = (F, 0) on G >= 0. The origin
    # solves it, since T vanishes there, but breaks the side constraint.
    M[:], N[:], A[:], B[:], p[:], q[:], a[:], b[:] = (0,) * 8
    M[:, 0, :2], N[:, 0, 0], A[:, 0, 1], a[:, 0] = [1, -1], 1, -1, 1
    assert not (N.mT @ p[:, :, None] - B.mT @ b[:, :, None]).any()
    assert worst(extended_violation, data, np.zeros((COUNT, 5))) == 1
    solution = solve_each(jaxcp.ExtendedLCP, data, jaxcp.HalfspaceProjection())
    assert solution.success.all()
    assert worst(extended_violation, data, solution.z) < 1e-9


def variational_instances(rng, dtype=float):
    data, answers = zip(*(variational(rng, 5, 4, 1) for _ in range(20)), strict=True)
    return stacked(data, dtype), np.array(answers)


@pytest.mark.slow
def test_a_variational_inequality_has_the_same_answer_in_any_units(rng, dtype):
    (M, q, A, a, B, b), answers = variational_instances(rng, dtype)
    for force, length in (1, 1), (1e-8, 1), (1e8, 1e-5):
        data = M * (force / length), q * force, A, a * length, B, b * length
        solution = solve_each(jaxcp.AffineVI, data)
        assert solution.success.all()
        np.testing.assert_allclose(solution.z / length, answers, atol=limit(dtype))
        pull = A.mT @ solution.multipliers.inequality[..., None]
        pull += B.mT @ solution.multipliers.equality[..., None]
        np.testing.assert_allclose((solution.f + pull[..., 0]) / force, 0, atol=limit(dtype))


@pytest.mark.slow
def test_linear_programs_are_solved_or_refuted(rng):
    (M, q, A, a, B, b), _ = variational_instances(rng)
    q[:10] = -(A.mT @ rng.random((20, 4, 1)))[:10, :, 0]  # bounded below
    A[-3:, 1], a[-3:, 1] = -A[-3:, 0], 1 - a[-3:, 0]  # empty
    solution = solve_each(jaxcp.AffineVI, (0 * M, q, A, a, B, b))
    for i in range(20):
        program = linprog(q[i], A[i], -a[i], B[i], -b[i], bounds=(None, None))
        assert solution.status[i] == (Status.SOLVED if program.success else Status.INFEASIBLE)
        assert not program.success or abs(q[i] @ solution.z[i] - program.fun) < 1e-8


def test_halfspace_projection_converges_linearly(rng):
    data, answers = variational_instances(rng)
    method = jaxcp.HalfspaceProjection(finish=False)
    solution = solve_each(jaxcp.AffineVI, data, method, history=True)
    np.testing.assert_allclose(solution.z, answers, atol=2e-3)
    # Rounding ends the iteration soon after its best point, which is the one returned.
    ends = np.nanargmin(np.asarray(solution.history), axis=1)
    long_runs = [h[5:end] for h, end in zip(solution.history, ends, strict=True) if end > 20]
    assert len(long_runs) >= 10
    for residuals in long_runs:
        steps = np.arange(len(residuals))
        assert np.corrcoef(steps, np.log(residuals))[0, 1] < -0.95  # a falling straight line


@pytest.mark.slow
def test_halfspace_projection_reaches_the_tolerance_in_single_precision(rng):
    data, answers = variational_instances(rng, np.float32)
    solution = solve_each(jaxcp.AffineVI, data, jaxcp.HalfspaceProjection())
    assert solution.success.all()
    np.testing.assert_allclose(solution.z, answers, atol=limit(np.float32))
