"""`grad_smoothing`, against central points that NumPy finds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import central_difference, monotone_matrices

import jaxcp

LOWER = np.array([0.0, -0.3, -np.inf, -np.inf, 0.2, 1.0])
UPPER = np.array([np.inf, 0.1, 0.4, np.inf, 0.2, 1.001])


def central_point(f, jacobian, lower, upper, product):
    """Newton's method on the barrier equation, as the product falls to its target."""
    free = lower < upper
    z = np.clip(0.0, lower + 1e-4 * free, upper - 1e-4 * free)
    for k in [*np.geomspace(10, product, 60), *[product] * 20]:
        below, above = np.where(free, z - lower, 1), np.where(free, upper - z, 1)
        matrix = jacobian(z) + np.diag(k / below**2 + k / above**2)
        step = np.zeros_like(z)
        step[free] = np.linalg.solve(matrix[free][:, free], (k / below - k / above - f(z))[free])
        z = z + step / max(1, (-step / below).max() / 0.8, (step / above).max() / 0.8)
    assert np.abs(step).max() < 1e-11
    return z


def affine_centre(M, q, lower, upper, product):
    return central_point(lambda z: M @ z + q, lambda z: M, lower, upper, product)


def box_data(rng):
    data = monotone_matrices(rng, 6), rng.standard_normal(6), LOWER, UPPER
    shift = rng.standard_normal(6)
    widening = np.where(LOWER < UPPER, 1e-3, 0)
    return data, (rng.standard_normal((6, 6)), rng.standard_normal(6), shift, shift + widening)


def box_solution(data, smoothing):
    return jaxcp.solve(jaxcp.LCP(*data), grad_smoothing=smoothing).z


def cast(tree, dtype):
    return jax.tree.map(lambda x: jnp.asarray(x.astype(dtype)), tree)


@pytest.mark.parametrize("smoothing", [1e-5, 1e-2, 3.0])
def test_z_stays_exact_and_moves_as_the_central_point_does(rng, dtype, smoothing):
    for _ in range(5):
        data, direction = box_data(rng)
        expected = central_difference(lambda x: affine_centre(*x, smoothing), data, direction)
        data, direction = cast((data, direction), dtype)
        z, moved = jax.jvp(lambda x: box_solution(x, smoothing), (data,), (direction,))
        np.testing.assert_array_equal(z, box_solution(data, 0.0))
        np.testing.assert_allclose(moved, expected, atol=2e-6 if dtype == np.float64 else 2e-3)


def test_a_traced_zero_gives_the_exact_derivative(rng):
    data, direction = cast(box_data(rng), float)
    traced, exact = (
        jax.jvp(lambda x, k=k: box_solution(x, k), (data,), (direction,))[1]
        for k in (jnp.zeros(()), 0.0)
    )
    np.testing.assert_allclose(traced, exact, atol=1e-13)


def test_second_derivatives_are_those_of_the_central_point():
    def z(q):
        return jaxcp.solve(jaxcp.LCP(2.0, q), grad_smoothing=0.1).z[0]

    # z (2z + q) = k gives z = (sqrt(q^2 + 8k) - q) / 4.
    np.testing.assert_allclose(jax.hessian(z)(0.7), 0.8 / (0.49 + 0.8) ** 1.5 / 4, rtol=1e-9)


def test_nonlinear_problem_with_an_infinite_slope_on_its_bound(rng):
    M, q = monotone_matrices(rng, 3), np.array([1.0, -4.0, 0.3])
    lower, upper = np.zeros(3), np.array([np.inf, 0.5, np.inf])

    def centre(q):
        def jacobian(z):
            return M + np.diag(0.5 / np.sqrt(z) + np.exp(z))

        def f(z):
            return M @ z + np.sqrt(z) + np.expm1(z) + q

        return central_point(f, jacobian, lower, upper, 0.5)

    def z(q):
        problem = jaxcp.MCP(lambda z: M @ z + jnp.sqrt(z) + jnp.expm1(z) + q, lower, upper)
        return jaxcp.solve(problem, z0=np.ones(3), grad_smoothing=0.5).z

    expected = np.stack([central_difference(centre, q, unit) for unit in np.eye(3)], axis=1)
    np.testing.assert_allclose(jax.jacrev(z)(q), expected, atol=1e-7)


def test_batch_with_failures_and_without_a_central_path():
    spring, flat = np.array([[2.0, 0.5], [0.0, 1.0]]), np.array([[1.0, -1.0], [-1.0, 1.0]])
    Ms = np.stack([spring, spring, spring * np.nan, flat])
    qs = np.array([[1.0, 2.0], [1.0, 2.0], [1.0, 2.0], [0.0, 0.0]])

    def loss(M, q, smoothing):
        solution = jaxcp.solve(jaxcp.LCP(M, q), grad_smoothing=smoothing)
        return solution.z.sum()

    dM, dq = jax.vmap(jax.grad(loss, (0, 1)))(Ms, qs, np.array([0.1, 0.0, 0.1, 0.1]))
    bounds = np.zeros(2), np.full(2, np.inf)
    expected = [
        central_difference(lambda q: affine_centre(spring, q, *bounds, 0.1).sum(), qs[0], unit)
        for unit in np.eye(2)
    ]
    np.testing.assert_allclose(dq[0], expected, atol=1e-8)
    assert not dq[1:3].any()
    assert not dM[1:3].any()
    assert ((dq[3] < 0) & (dq[3] > -10)).all()


@pytest.mark.parametrize("smoothing", [-1e-3, np.nan, np.ones(2)])
def test_bad_smoothing_is_named(smoothing):
    with pytest.raises(ValueError, match="grad_smoothing"):
        jaxcp.solve(jaxcp.LCP(2.0, 1.0), grad_smoothing=smoothing)


@pytest.mark.parametrize(("copies", "smoothing"), [(1, 1e-4), (4, 0.1)])
def test_a_linear_program_with_redundant_equations(rng, dtype, copies, smoothing):
    """An assignment of three workers to three jobs, in which one of the six sums is redundant."""
    B = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
    M = np.block([[np.zeros((9, 9)), -B[1:].T], [B[1:], np.zeros((5, 5))]])

    def centre(data):
        costs, floors = data
        lower = np.pad(floors, (0, 5), constant_values=-np.inf)
        q = np.pad(costs, (0, 5), constant_values=-1)
        return affine_centre(M, q, lower, np.full(14, np.inf), smoothing)[:9]

    def z(costs, floors):
        sums = np.vstack([B, *[B[:1]] * (copies - 1)]).astype(dtype)
        eye = np.eye(9, dtype=dtype)
        problem = jaxcp.AffineVI(0 * eye, costs, -eye, floors, sums, -np.ones(len(sums), dtype))
        return jaxcp.solve(problem, grad_smoothing=smoothing).z

    data, direction = (rng.random(9), np.zeros(9)), tuple(rng.standard_normal((2, 9)))
    expected, weights = central_difference(centre, data, direction, 1e-7), rng.standard_normal(9)
    moved = jax.jvp(z, *cast((data, direction), dtype))[1]
    gradient = jax.vjp(z, *cast(data, dtype))[1](cast(weights, dtype))
    tolerance = 1e-5 if dtype == np.float64 else 1e-3
    np.testing.assert_allclose(moved, expected, atol=tolerance)
    assert np.vdot(gradient, direction) == pytest.approx(weights @ expected, abs=tolerance)
