import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import central_difference, lcp_residual
from rectangular import limit, single_precision, solve_each, stacked
from scipy.optimize import brentq, linprog, minimize
from stochastic import expected_residual, murty, planted, theta, three_unknowns

import jaxcp
from jaxcp import Status, StochasticLCP
from jaxcp._forms.maps import Maps

FEASIBLE = jaxcp.FeasibleLevenbergMarquardt()


def instances(rng, dtype=float, noise=0.0):
    M, q, x = stacked([planted(rng, 3, 4) for _ in range(30)], dtype)
    weights = rng.dirichlet(np.full(4, 5), 30)
    return (M, q + (noise * rng.standard_normal(q.shape)).astype(dtype), weights.astype(dtype)), x


def assert_local_minimum(function, z, tolerance):
    polished = minimize(function, z, bounds=[(0, None)] * len(z), options={"ftol": 1e-15})
    assert function(z) <= polished.fun * (1 + tolerance) + tolerance**2


def test_a_common_solution_is_found():
    M, q = three_unknowns()
    problem = StochasticLCP(M, q)
    solution = jaxcp.solve(problem, FEASIBLE)
    assert solution.success
    np.testing.assert_allclose(solution.z, [0, 1, 1], atol=1e-11)
    np.testing.assert_allclose(solution.f, M @ [0, 1, 1] + q, atol=1e-11)
    np.testing.assert_allclose(jaxcp.solve(problem.scenarios()).z, [[0, 1, 1]] * 2, atol=1e-11)


@pytest.mark.slow
def test_planted_solutions_are_found_in_any_units(rng, dtype):
    (M, q, weights), x = instances(rng, dtype)
    for unit in 1, 1e-6, 1e3:
        solution = solve_each(StochasticLCP, (M, unit * q, np.full_like(weights, 0.25)), FEASIBLE)
        assert solution.success.all()
        np.testing.assert_allclose(solution.z / unit, x, atol=limit(dtype))


@pytest.mark.parametrize("n", [2, 10, 100, 400])
@pytest.mark.slow
def test_the_stochastic_murty_problem_gets_its_compromise(n):
    M, q = murty(n)
    problem = StochasticLCP(M, q)
    solution = jaxcp.solve(problem, None if n == 400 else FEASIBLE)
    assert solution.status == Status.STATIONARY
    assert "compromise" in solution.explain()
    np.testing.assert_allclose(solution.z, 1.4538 * np.eye(n)[-1], atol=5e-5)
    assert theta(solution.z, M, q) == pytest.approx(0.371740, abs=5e-7)
    assert solution.residual == pytest.approx(lcp_residual(M, q, solution.z).max())


@single_precision
@pytest.mark.slow
def test_one_unknown_and_no_solution(dtype):
    problem = StochasticLCP([[0]], [[1], [-1]])
    compromise = jaxcp.solve(problem, FEASIBLE)
    assert compromise.status == Status.STATIONARY
    assert (compromise.z, problem.merit(compromise.z)) == (0, 0.5)
    least = jaxcp.solve(problem.expected_residual(), FEASIBLE)
    assert least.success
    assert (least.z, problem.expected_residual().merit(least.z)) == (0, 0.5)
    # With the Fischer-Burmeister function, the expected residual falls for ever.
    for start in 0, 1e12:
        endless = jaxcp.solve(
            problem.expected_residual(jaxcp.fischer_burmeister), FEASIBLE, z0=start
        )
        assert not endless.success


@pytest.mark.parametrize(("noise", "unit"), [(1, 1), (0.01, 1), (1, 100)])
def test_compromises_minimise_theta(rng, dtype, noise, unit):
    (M, q, weights), _ = instances(rng, dtype, noise)
    solution = solve_each(StochasticLCP, (M, unit * q, weights), FEASIBLE)
    assert np.isin(solution.status, [Status.STATIONARY, Status.SOLVED]).all()
    assert (solution.steps < 100).all()
    for z, *data in zip(solution.z, M, unit * q, weights, strict=True):
        assert_local_minimum(lambda x, data=data: theta(x, *data), z, limit(dtype))


def test_p_and_the_weight_shape_the_compromise(rng):
    M, q = rng.standard_normal((3, 3)) + 2 * np.eye(3), rng.standard_normal((5, 3)) - 0.5
    problem = StochasticLCP(M, q)
    solution = jaxcp.solve(problem, jaxcp.FeasibleLevenbergMarquardt(p=1.5, weight=0.9))
    assert solution.status == Status.STATIONARY
    assert_local_minimum(lambda x: theta(x, M, q, None, 1.5, 0.9), solution.z, 1e-9)
    assert problem.merit(solution.z, 1.5, 0.9) == pytest.approx(
        theta(solution.z, M, q, None, 1.5, 0.9)
    )
    np.testing.assert_allclose(problem.violations(solution.z), lcp_residual(M, q, solution.z))


def test_the_expected_residual_is_minimised(rng):
    (data, _), ncp = instances(rng, noise=1), jaxcp.fischer_burmeister
    solution = solve_each(lambda *data: StochasticLCP(*data).expected_residual(ncp), data)
    assert solution.success.all()
    for z, *one in zip(solution.z, *data, strict=True):
        assert_local_minimum(lambda x, one=one: expected_residual(x, *one, smooth=True), z, 1e-9)


@pytest.mark.slow
def test_derivatives_follow_stationarity_to_second_order(rng):
    M, q, _ = planted(rng, 3, 2)
    data = M, q + rng.standard_normal(q.shape) - 1, np.array([0.3, 0.7])
    direction = tuple(rng.standard_normal(array.shape) for array in data)

    def loss(data):
        return jnp.sin(jaxcp.solve(StochasticLCP(*data), FEASIBLE).z).sum()

    gradient, curvature = jax.jvp(jax.grad(loss), (data,), (direction,))
    slope = sum(np.vdot(*pair) for pair in zip(gradient, direction, strict=True))
    assert abs(slope) > 1e-3
    np.testing.assert_allclose(slope, central_difference(loss, data, direction), rtol=1e-6)
    expected = central_difference(jax.grad(loss), data, direction)
    for found, wanted in zip(curvature, expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.slow
@single_precision
def test_bad_values_leave_their_neighbours_and_the_gradient_alone(dtype):
    M, q = (array.astype(dtype) for array in three_unknowns())
    faults = np.array([0, 0, 0, 0, 0, np.nan], dtype)
    qs = np.stack([q, q * np.nan, q, q, q, q])
    weights = np.array([[0.5, 0.5], [0.5, 0.5], [1.5, -0.5], [0.5, 0.6], [np.nan, 1], [0.5] * 2])

    def loss(M, qs):
        Ms = M[None] + faults[:, None, None, None]
        problems = jax.vmap(StochasticLCP)(Ms, qs, weights.astype(dtype))
        solution = jax.vmap(lambda problem: jaxcp.solve(problem, FEASIBLE))(problems)
        return solution.z.sum(), solution.status

    (by_M, by_q), status = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(M, qs)
    assert list(status) == [Status.SOLVED, *[Status.INVALID_INPUT] * 5]
    assert np.isfinite(by_M).all()
    assert not by_q[1:].any()
    # A common solution moves as that of the expected-value problem does.
    expected = -np.linalg.solve(M.mean(axis=0)[1:, 1:].T, np.ones(2))
    np.testing.assert_allclose(by_q[0].sum(axis=0), [0, *expected], atol=1e-3)


def test_the_default_finds_common_solutions_and_compromises_of_any_size(rng):
    (M, q, weights), x = instances(rng)
    solution = solve_each(StochasticLCP, (M, q, weights), None)
    assert solution.success.all()
    assert not solution.steps.any()
    np.testing.assert_allclose(solution.z, x, atol=1e-10)
    for unit, noise in (1, 1e-8), (1e6, 1):
        noisy = unit * (q + noise * rng.standard_normal(q.shape))
        solution = solve_each(StochasticLCP, (M, noisy, weights), None)
        assert np.isin(solution.status, [Status.STATIONARY, Status.SOLVED]).all()
    for z, *data in zip(solution.z / unit, M, noisy, weights, strict=True):
        assert_local_minimum(lambda x, data=data: theta(unit * x, *data) / unit**2, z, 1e-9)


def test_newton_finds_the_same_compromises_to_full_accuracy(rng, dtype):
    data, _ = instances(rng, dtype, noise=0.3)
    solution = solve_each(StochasticLCP, data, jaxcp.ScenarioNewton())
    assert (solution.status == Status.STATIONARY).all()
    expected = solve_each(StochasticLCP, data, FEASIBLE).z
    np.testing.assert_allclose(solution.z, expected, atol=limit(dtype))


def test_a_warm_start_saves_steps(rng):
    problem = StochasticLCP(*murty(3))
    cold = jaxcp.solve(problem, FEASIBLE, z0=np.zeros(3))
    for error, most in (0, 2), (0.01, cold.steps - 1):
        warm = jaxcp.solve(problem, FEASIBLE, z0=cold.z * (1 + error))
        assert warm.status == Status.STATIONARY
        assert warm.steps <= most


def test_demanding_a_common_solution_gives_it_or_a_proof_just_where_one_exists(rng):
    (M, q, weights), _ = instances(rng)
    q[10:] = rng.standard_normal(q[10:].shape)
    M[10:] = rng.standard_normal(M[10:].shape)
    q[-1, 0, 0] = np.nan
    solution = solve_each(lambda *data: StochasticLCP(*data).common_solution(), (M, q, weights))
    assert solution.success[:10].all()
    assert solution.status[-1] == Status.INVALID_INPUT
    assert 5 < (solution.status == Status.INFEASIBLE).sum() < 19
    for M_i, q_i, status, y in zip(M[:-1], q, solution.status, solution.certificate, strict=False):
        is_empty = linprog(np.zeros(3), -M_i.reshape(-1, 3), q_i.ravel()).status == 2
        assert (status == Status.INFEASIBLE) == is_empty == (np.vdot(y, q_i) < 0)
        assert (y >= 0).all()
        assert (np.einsum("ji,jik", y, M_i) <= 1e-14).all()


def test_grad_smoothing_follows_the_central_path():
    """f = 2z + q in both scenarios, with z at its bound; and then a compromise."""
    M, k = np.full((2, 1, 1), 2.0), 0.1

    @jax.jit
    @jax.value_and_grad
    def z(shift, q, k):
        return jaxcp.solve(StochasticLCP(M, q + shift), FEASIBLE, grad_smoothing=k).z[0]

    np.testing.assert_allclose(z(0.0, np.ones((2, 1)), k), [0, (1 / np.sqrt(1 + 8 * k) - 1) / 4])
    assert z(0.0, np.ones((2, 1)), 0.0) == (0, 0)
    q = np.array([[3.0], [-1.0]])

    def centre(shift):
        def slope(x):
            return (theta([x + 1e-5], M, q + shift) - theta([x - 1e-5], M, q + shift)) / 2e-5

        return brentq(lambda x: x * slope(x) - k, 1e-3, 5)

    np.testing.assert_allclose(z(0.0, q, k)[1], (centre(1e-3) - centre(-1e-3)) / 2e-3, rtol=1e-4)


def test_sums_over_many_scenarios_are_taken_in_pieces(rng):
    M, weights = rng.standard_normal((5000, 3, 3)), rng.random((5000, 3))
    expected = np.einsum("jia,ji,jib", M, weights, M)
    np.testing.assert_allclose(Maps(M, weights).gram(weights), expected, atol=1e-9)
    weights[weights < 0.9] = 0
    expected = np.einsum("jia,ji,jib", M, weights, M)
    np.testing.assert_allclose(Maps(M, weights).gram_of_few(weights), expected, atol=1e-9)


def test_the_expected_value_is_the_weighted_mean():
    M, q = three_unknowns()
    problem = StochasticLCP(M, q, [0.25, 0.75]).expected_value()
    np.testing.assert_allclose(problem.M, 0.25 * M[0] + 0.75 * M[1])
    np.testing.assert_allclose(problem.q, 0.25 * q[0] + 0.75 * q[1])
    assert jaxcp.solve(StochasticLCP(M, q, [1, 1]).expected_value()).status == Status.INVALID_INPUT


def lowered(count, platforms):
    """The gradient of seven problems that share their M."""

    def total(M, qs):
        return jax.vmap(lambda q: jaxcp.solve(StochasticLCP(M, q), FEASIBLE).z)(qs).sum()

    shapes = [jax.ShapeDtypeStruct(x, np.float32) for x in ((count, 3, 3), (7, count, 3))]
    return jax.export.export(jax.jit(jax.grad(total)), platforms=platforms)(*shapes).mlir_module()


def test_it_lowers_for_accelerators_with_nothing_quadratic_in_the_scenarios():
    text = lowered(10_007, ["cuda", "tpu"])
    assert not any(part in text for part in ("callback", "10007x10007", "30021x30021"))


def test_a_batch_never_copies_a_shared_matrix():
    text = lowered(10_007, ["cpu"])
    assert "<7x10007x3xf32>" in text
    assert not any(copy in text for copy in ("<7x10007x3x3x", "<7x30021x3x"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: StochasticLCP(np.ones((2, 3, 4)), np.ones((2, 3))), "M has shape"),
        (lambda: StochasticLCP(np.ones((2, 3, 3)), np.ones((4, 3))), r"q has shape.*\(2, 3\)"),
        (lambda: StochasticLCP(np.eye(3), np.ones(3)), "q has shape"),
        (lambda: StochasticLCP(np.eye(3), np.ones((2, 3)), [1]), "probabilities has shape"),
        (lambda: jaxcp.FeasibleLevenbergMarquardt(p=1), "p must lie"),
        (lambda: jaxcp.FeasibleLevenbergMarquardt(weight=1), "weight must lie"),
    ],
)
def test_wrong_shapes_and_settings_raise(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_what_ncp_closes_over_is_read_afresh_and_has_a_derivative():
    scenarios = StochasticLCP(np.ones((2, 1, 1)), [[-2], [1]])
    weight = jnp.array(1.0)
    problem = scenarios.expected_residual(lambda a, b: jaxcp.minimum(weight * a, b))

    def z(new):
        nonlocal weight
        weight = new
        return jaxcp.solve(problem, FEASIBLE).z[0]

    # The least of (z - 2)^2 + (weight z)^2.
    np.testing.assert_allclose([z(jnp.array(w)) for w in (1.0, 0.2)], [1, 25 / 13])
    np.testing.assert_allclose(jax.grad(z)(jnp.array(0.2)), -0.8 / 1.04**2)
