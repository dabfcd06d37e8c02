"""`QP`: batches, derivatives, programs with no minimum, and sparse ones."""

import pickle

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from oracles import all_solutions, central_difference
from scipy.optimize import linprog, minimize

import jaxcp
from jaxcp import QP, Status

EYE = np.eye(2)


def test_a_batch_with_bounds_counts_only_the_symmetric_part(rng, dtype):
    root, skew = rng.normal(size=(2, 3, 3))
    P, q = root @ root.T + np.eye(3), 4 * rng.normal(size=(4, 3))
    problem = QP((P + skew - skew.T).astype(dtype), q.astype(dtype), lower=-1, upper=[1, 1, np.inf])
    solution = jaxcp.solve(pickle.loads(pickle.dumps(problem)))
    assert solution.success.all()
    assert solution.z.dtype == dtype
    expected = [all_solutions(P, each, -1, [1, 1, np.inf])[0] for each in q]
    np.testing.assert_allclose(solution.z, expected, atol=1e3 * np.finfo(dtype).eps)


def test_rows_and_bounds_under_jit_and_grad(rng):
    def loss(data):
        solution = jaxcp.solve(QP(*data))
        return (solution.z**3).sum() + solution.multipliers.inequality.sum(), solution

    # The first row, the equation and the last bound are active, and the second row is off.
    G, h = np.array([[1.0, 0, 0, 0], [0, 1, 0, 0]]), np.array([1, np.inf])
    data = [np.eye(4), np.array([-4.0, -2, -1, 3]), G, h, np.ones((1, 4)), np.array([3.0])]
    data.append(np.zeros(4))
    evaluate = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, solution), gradient = evaluate(data)
    np.testing.assert_allclose(solution.z, [1, 1.5, 0.5, 0], atol=1e-12)
    np.testing.assert_allclose(np.concatenate(solution.multipliers), [2.5, 0, 0.5], atol=1e-12)
    np.testing.assert_allclose(solution.f, [0, 0, 0, 3.5], atol=1e-12)

    direction = [rng.normal(size=x.shape) for x in data]
    slope = sum(np.vdot(x, y) for x, y in zip(gradient, direction, strict=True))
    expected = central_difference(lambda x: evaluate(x)[0][0], data, direction)
    np.testing.assert_allclose(slope, expected, rtol=1e-6)


@pytest.mark.slow
def test_infeasible_and_unbounded_programs_are_told_apart():
    # The rows keep z[1] in [0, 1], or in an empty interval. Nothing stops z[0] from rising.
    q, h = [[1, 1], [-1, 1], [1, 1], [-1, 1]], [[1, 0], [1, 0], [1, -2], [1, -2]]
    problem = QP(None, q, [[0, 1], [0, -1]], h, lower=[0, -np.inf])
    solution = jaxcp.solve(problem)
    assert solution.status.tolist() == [Status.SOLVED, *3 * [Status.INFEASIBLE]]
    assert "2 of them infeasible" in solution.explain()
    assert "1 of them unbounded" in solution.explain()
    np.testing.assert_allclose(solution.certificate.direction[1], [1, 0], atol=1e-9)
    np.testing.assert_allclose(solution.certificate.inequality[2], [1, 1])
    assert "without limit" in jaxcp.report(problem, solution, 1).findings[0]
    assert "cannot all hold: G[" in jaxcp.report(problem, solution, 2).findings[0]


@pytest.mark.slow
def test_an_indefinite_program_ends_at_a_local_minimum_or_says_that_it_did_not():
    # All start at zero, which meets the first-order conditions. The first has no curvature there
    # that its rows allow, the second reaches a corner, and the third falls for ever.
    P, G = np.diag([1.0, -1.0]), [[0, 1], [0, -1]]
    solution = jaxcp.solve(QP(P, [0, 0], G, [[0, 0], [2, 2], [np.inf, 0]]))
    assert solution.status.tolist() == [Status.SOLVED, Status.SOLVED, Status.STATIONARY]
    np.testing.assert_allclose(np.abs(solution.z[:2]), [[0, 0], [0, 2]], atol=1e-12)
    np.testing.assert_allclose(solution.certificate.direction[2], [0, 1], atol=1e-12)


@pytest.mark.slow
def test_degenerate_indefinite_programs_reach_a_local_minimum(rng):
    """Zero meets the first-order conditions of all, with dependent rows and zero multipliers."""
    half, G = rng.integers(-2, 3, (30, 5, 5)), rng.integers(-1, 2, (30, 3, 5))
    P, h = half + half.mT, rng.integers(0, 2, (30, 3))
    solution = jaxcp.solve(QP(P, np.zeros(5), G, h, lower=0, upper=1))
    assert solution.success.all()

    def gain_nearby(P, G, h, z):
        nearby = np.clip(np.c_[z - 0.01, z + 0.01], 0, 1)
        rows, start = {"type": "ineq", "fun": lambda x: h - G @ x}, rng.uniform(*nearby.T)
        x = minimize(lambda x: x @ P @ x, start, bounds=nearby, constraints=rows, tol=1e-14).x
        return z @ P @ z - x @ P @ x

    assert max(map(gain_nearby, P, G, h, np.asarray(solution.z))) < 1e-7


@pytest.mark.slow
def test_a_sparse_linear_program_with_dependent_equations(rng):
    plants, towns = 20, 25
    sums = [sp.kron(sp.eye(plants), np.ones((1, towns))), sp.kron(np.ones(plants), sp.eye(towns))]
    A, cost = sp.vstack(sums), rng.integers(1, 10, plants * towns)
    supply, demand = np.full(plants, 5.0), np.full(towns, 4.0)
    solution = jaxcp.solve(QP(None, cost, A=A, b=np.r_[supply, demand], lower=0))
    assert solution.success
    z, totals = np.asarray(solution.z), np.r_[supply, demand]
    np.testing.assert_allclose(cost @ z, linprog(cost, A_eq=A, b_eq=totals).fun)
    np.testing.assert_allclose(A @ z, totals)
    short = jaxcp.solve(QP(None, cost, A=A, b=np.r_[supply, 2 * demand], lower=0))
    assert "the program is infeasible" in short.explain()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"P": np.ones((2, 3))}, r"P has shape \(2, 3\)"),
        ({"q": np.ones(3)}, r"q has shape \(3,\)"),
        ({"G": EYE}, "h is None"),
        ({"A": np.eye(3), "b": np.ones(3)}, r"A has shape \(3, 3\)"),
        ({"lower": np.ones(3)}, r"lower has shape \(3,\)"),
        ({"q": np.ones((5, 2)), "G": EYE, "h": np.ones((4, 2))}, "h has shape.*broadcast"),
    ],
)
def test_a_wrong_shape_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        QP(**{"P": EYE, "q": np.ones(2)} | arguments)
