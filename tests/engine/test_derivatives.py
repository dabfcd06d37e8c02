"""The implicit derivative, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import central_difference, monotone_matrices

from jaxcp import LCP, MCP, ProjectedNewton, solve


def affine(data):
    solution = solve(LCP(*data))
    return jnp.sin(solution.z).sum() + (solution.f**2).sum()


def nonlinear(data):
    M, q, lower, upper = data
    problem = MCP(lambda z, q: M @ z + z**3 + q, lower, upper, args=(q,))
    solution = solve(problem, z0=jnp.zeros(4))
    return jnp.sin(solution.z).sum() + (solution.f**2).sum()


@pytest.mark.parametrize("loss", [affine, nonlinear])
def test_both_modes_and_second_order_in_all_data(loss, rng):
    M, q = monotone_matrices(rng, 4) + np.eye(4), np.array([9, -9, 0.3, -0.2])
    data = M, q, -np.ones(4), np.ones(4)
    direction = tuple(rng.standard_normal(array.shape) for array in data)
    assert np.sum(np.abs(solve(LCP(*data)).z) == 1) == 2
    slope = central_difference(loss, data, direction)
    assert jax.jvp(loss, (data,), (direction,))[1] == pytest.approx(slope, rel=1e-6)
    gradient, curvature = jax.jvp(jax.grad(loss), (data,), (direction,))
    assert sum(map(np.vdot, gradient, direction)) == pytest.approx(slope, rel=1e-6)
    expected = central_difference(jax.grad(loss), data, direction)
    for got, wanted in zip(curvature, expected, strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-5)


def z_of_q(M):
    return lambda q: solve(LCP(M, q)).z


def test_a_tiny_unknown_is_still_free(dtype):
    q = np.array([-5e-4, -5e-10, 5e-10], dtype)
    for jacobian in jax.jacfwd, jax.jacrev:
        np.testing.assert_array_equal(
            jacobian(z_of_q(np.eye(3, dtype=dtype)))(q), -np.diag([1, 1, 0])
        )


def test_a_degenerate_solution_has_a_one_sided_derivative():
    M = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 1]])
    jacobian = jax.jacrev(z_of_q(M))(np.array([-2.0, -1, 1]))
    sides = np.diag([-0.5, 0, 0]), -np.linalg.inv(M) * [1, 1, 0]
    assert any(np.allclose(jacobian, side) for side in sides)


def test_redundant_contacts_get_the_least_norm_derivative(dtype):
    J, z0 = np.array([[1, 0], [0, 1], [1, 1]], dtype), np.ones(3, dtype)

    def outputs(velocity):
        solution = solve(LCP(J @ J.T, J @ velocity), z0=z0)
        return solution.z, solution.f

    dz, df = jax.jacrev(outputs)(-J.T @ z0)
    np.testing.assert_allclose(dz, -np.linalg.pinv(J.T), atol=1e-5)
    np.testing.assert_allclose(df, 0, atol=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_table_that_stands_on_two_legs_is_held_by_all_four(sign):
    legs, z0 = np.array([[1.0, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1]]), np.array([1.0, 1, 0, 0])
    M, bounds = legs @ legs.T, np.sort([0, sign * np.inf])

    def gaps(load):
        q = sign * legs @ load
        problems = LCP(M, q, *bounds), MCP(lambda z: M @ z + q, *bounds)
        solutions = [solve(problem, ProjectedNewton(), z0=sign * z0) for problem in problems]
        return [each.f for each in solutions], [each.z for each in solutions]

    slopes, forces = jax.jacfwd(gaps, has_aux=True)(-legs.T @ z0)
    np.testing.assert_array_equal(forces, [sign * z0] * 2)
    np.testing.assert_allclose(slopes, 0, atol=1e-12)


def test_a_multiplier_that_is_only_rounding_pins_nothing():
    """`v <= 1` touches the minimum of `(v - p)^2 / 2` at p = 1."""
    M, lower = np.array([[1.0, 1], [-1, 0]]), np.array([-np.inf, 0])

    def v(p):
        z = solve(LCP(M, jnp.stack([-p, 1.0]), lower), ProjectedNewton(), z0=[1, 1e-16]).z
        return z[0], z[1]

    slope, multiplier = jax.grad(v, has_aux=True)(1.0)
    assert multiplier > 0
    assert slope == 1


def test_failed_instances_add_nothing_to_a_shared_gradient():
    M = np.array([[2.0, 0, 0], [0, 1, 0], [0, 0, 0]])
    qs = np.array([[-4, 1, 1], [np.nan, 1, 1], [-4, 1, -1]])

    def loss(M, qs):
        solution = solve(LCP(M, qs))
        return jnp.where(solution.success[:, None], solution.z + solution.f, 0).sum()

    by_M, by_q = jax.grad(loss, (0, 1))(M, qs)
    np.testing.assert_allclose(by_M, np.outer([-1, 2, 2], [1, 0, 0]))
    np.testing.assert_allclose(by_q, [[-0.5, 1, 1], [0, 0, 0], [0, 0, 0]])


@pytest.mark.slow
def test_an_infinite_slope_at_a_bound_or_a_failure_leaves_the_gradient_finite():
    def total(weight, shifts):
        def one(shift):
            return solve(MCP(lambda z: weight * jnp.sqrt(z) + jnp.log(shift)), z0=1.0).z

        return jax.vmap(one)(shifts).sum()

    # z = (log(shift) / weight)^2 for the first; the second is on its bound; the third is NaN.
    by_weight, by_shift = jax.grad(total, (0, 1))(2.0, np.array([np.exp(-4), 3, -1]))
    assert by_weight == pytest.approx(-4)
    np.testing.assert_allclose(by_shift, [-2 * np.exp(4), 0, 0])
