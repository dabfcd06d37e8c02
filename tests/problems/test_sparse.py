"""Large sparse and matrix-free problems. Most share one pattern, and so their compilations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from grids import (
    active_set_solution,
    adjoint,
    laplacian,
    planted,
    second_difference,
    tridiagonal,
    two_obstacles,
)
from jax.experimental import sparse
from oracles import natural_residual

import jaxcp
from jaxcp import Status

K = 40
N = K * K
ZERO, NONE = np.zeros(N), np.full(N, np.inf)


def stencil(main, *, skew=0.0, neighbours=-1.0):
    line = tridiagonal(K, neighbours - skew, main / 2, neighbours + skew)
    return sp.kronsum(line, line, format="csr")


def five_points(v):
    padded = jnp.pad(v, 1)
    around = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
    return (4 * v - around) * (K + 1) ** 2


def test_two_obstacles(dtype):
    data = two_obstacles(K)
    solution = jaxcp.solve(jaxcp.LCP(*(each.astype(dtype) for each in data)))
    assert solution.success
    assert solution.z.dtype == dtype
    exact = active_set_solution(*data)
    np.testing.assert_allclose(solution.z, exact, atol=1e-11 if dtype == np.float64 else 1e-5)
    assert (exact == data[2]).any()
    assert (exact == data[3]).any()


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_change_nothing(unit, rng):
    M, q, lower, upper = two_obstacles(K)
    rows = sp.diags_array(unit * 10 ** rng.uniform(-2, 2, N))
    solution = jaxcp.solve(jaxcp.LCP(rows @ M / unit, rows @ q, unit * lower, unit * upper))
    assert solution.success
    np.testing.assert_allclose(
        solution.z / unit, active_set_solution(M, q, lower, upper), atol=1e-9
    )


@pytest.mark.parametrize(
    "M",
    [
        stencil(4, skew=0.9),
        stencil(4, skew=6),
        stencil(0.01, skew=1, neighbours=0),
        stencil(4, neighbours=1),
    ],
    ids=["transport", "strong transport", "nearly skew", "not an M-matrix"],
)
def test_monotone_problems(M, rng):
    q, z = planted(M, rng)
    solution = jaxcp.solve(jaxcp.LCP(M, q, ZERO, NONE))
    assert solution.success
    np.testing.assert_allclose(solution.z, z, atol=1e-8)


@pytest.mark.slow
def test_market_on_a_network_with_linear_transport_costs(rng):
    towns, roads = 400, 1200
    origin = rng.integers(0, towns, roads)
    ends = np.r_[origin, (origin + rng.integers(1, towns, roads)) % towns]
    exports = sp.csr_array((np.repeat([1.0, -1.0], roads), (ends, np.tile(np.arange(roads), 2))))
    M = sp.block_array([[None, exports.T], [-exports, sp.diags_array(rng.uniform(0.5, 2, towns))]])
    q = np.r_[rng.uniform(0.1, 1, roads), -rng.uniform(0, 10, towns)]
    solution = jaxcp.solve(jaxcp.LCP(M, q))
    assert solution.success
    assert natural_residual(solution.z, M @ np.asarray(solution.z) + q) < 1e-10


@pytest.mark.slow
def test_a_small_diagonal_beside_a_skew_part_does_not_slow_the_steps(rng):
    S = sp.csr_array(rng.standard_normal((600, 600)) * (rng.random((600, 600)) < 4 / 600))
    M = 0.05 * sp.eye_array(600) + S - S.T
    q, z = planted(M, rng)
    solution = jaxcp.solve(jaxcp.LCP(M, q), jaxcp.Extragradient(), max_steps=150)
    assert solution.success
    np.testing.assert_allclose(solution.z, z, atol=1e-9)


@pytest.mark.slow
def test_singular_problem_is_solved_if_feasible_and_else_proved_not_to_be(rng):
    M = stencil(0) - sp.diags_array(stencil(0).sum(axis=1))
    q = -M @ rng.uniform(1, 2, N)
    solution = jaxcp.solve(jaxcp.LCP(M, q, ZERO, NONE))
    assert solution.success
    assert natural_residual(solution.z, M @ solution.z + q) < 1e-10
    for hopeless in (
        jaxcp.LCP(M, q - 1e-3, ZERO, NONE),
        jaxcp.LCP(-stencil(9), ZERO - 1, ZERO, NONE),
    ):
        assert jaxcp.solve(hopeless).status == Status.INFEASIBLE
        failure = jaxcp.solve(hopeless, jaxcp.NewtonKrylov())
        assert failure.status in (Status.STALLED, Status.MAX_STEPS)
        assert np.isfinite(failure.z).all()
        assert "monotone" in failure.explain()


def test_bad_values_set_the_status():
    M, q, lower, upper = two_obstacles(K)
    poisoned = M.copy()
    poisoned.data[5] = np.nan
    for problem in jaxcp.LCP(poisoned, q, lower, upper), jaxcp.LCP(M, q, upper, lower):
        assert jaxcp.solve(problem).status == Status.INVALID_INPUT


@pytest.mark.slow
def test_fine_grid_is_accurate_although_a_wrong_point_has_a_tiny_residual():
    n = 100_000
    x = np.arange(1, n + 1) / (n + 1)
    obstacle = 0.25 - 4 * (x - 0.5) ** 2
    # The string leaves the parabola along its tangent through the end of the interval.
    touch, nearest = 3**0.5 / 4, np.minimum(x, 1 - x)
    exact = np.where(nearest < touch, 8 * (0.5 - touch) * nearest, obstacle)
    wrong = np.maximum(exact + 0.01 * np.sin(np.pi * x) ** 2, obstacle)
    solution = jaxcp.solve(
        jaxcp.LCP(second_difference(n), 0 * x, obstacle), z0=wrong, max_steps=200
    )
    assert solution.success
    np.testing.assert_allclose(solution.z, exact, atol=1e-7)


@pytest.mark.slow
def test_band_with_corners_and_a_solution_far_from_the_start():
    n = 3000
    ring = tridiagonal(n, -1, 2, -1).tolil()
    ring[0, -1] = ring[-1, 0] = -1
    M = ring.tocsr() @ ring.tocsr() + 1e-6 * sp.eye_array(n)
    q = 1e-6 * np.sin(np.arange(n) * 6 * np.pi / n)
    solution = jaxcp.solve(jaxcp.LCP(M, q))
    assert solution.success
    assert natural_residual(solution.z, 1e6 * (M @ solution.z + q)) < 1e-7


def test_gradients_in_all_data_with_a_traced_pattern(rng):
    _, q, lower, upper = two_obstacles(K)
    M, weights = (stencil(4, skew=0.1) * (K + 1) ** 2).tocoo(), rng.standard_normal(N)

    def loss(values, q, lower, upper, indices):
        matrix = sparse.BCOO((values, indices), shape=M.shape)
        problem = jaxcp.LCP(matrix, q, lower, upper)
        return weights @ jaxcp.solve(problem, jaxcp.NewtonKrylov()).z

    indices = np.stack([M.row, M.col], axis=1)
    gradients = jax.jit(jax.grad(loss, (0, 1, 2, 3)))(M.data, q, lower, upper, indices)
    z = active_set_solution(M, q, lower, upper)
    by_q = adjoint(M, (z > lower) & (z < upper), weights)
    by_bound = weights + M.T @ by_q
    expected = by_q[M.row] * z[M.col], by_q, by_bound * (z == lower), by_bound * (z == upper)
    for gradient, reference in zip(gradients, expected, strict=True):
        np.testing.assert_allclose(gradient, reference, atol=1e-8 * np.abs(reference).max())


def test_batch_of_values_with_a_failed_instance_and_second_derivatives(rng):
    M = tridiagonal(100, -1, 3, -0.5)
    matrix, (q, z) = sparse.BCOO.from_scipy_sparse(M), planted(M, rng)

    def total(stiffness):
        solution = jaxcp.solve(jaxcp.LCP(matrix * stiffness, q), jaxcp.NewtonKrylov())
        return solution.z.sum()

    @jax.jit
    @jax.vmap
    def derivatives(stiffness):
        return jax.jvp(jax.value_and_grad(total), (stiffness,), (jnp.ones(()),))

    (value, slope), (forward, curvature) = derivatives(jnp.array([0.5, np.nan, 2.0]))
    s = np.array([0.5, 2.0])
    for result, expected in (
        (value, 1 / s),
        (slope, -1 / s**2),
        (forward, -1 / s**2),
        (curvature, 2 / s**3),
    ):
        np.testing.assert_allclose(result[::2], z.sum() * expected, rtol=1e-9)
    assert slope[1] == forward[1] == 0


@pytest.mark.slow
def test_function_with_closed_over_values():
    M, q, lower, upper = two_obstacles(K)

    def solve(tension, offset=0.0):
        def product(v):
            return tension * five_points(v.reshape(K, K)).ravel() + offset

        return jaxcp.solve(jaxcp.LCP(product, q, lower, upper))

    def total(tension):
        solution = solve(tension, jnp.zeros(()))
        return solution.z.sum(), solution

    slope, solution = jax.grad(total, has_aux=True)(jnp.ones(()))
    z = active_set_solution(M, q, lower, upper)
    np.testing.assert_allclose(solution.z, z, atol=1e-10)
    by_q = adjoint(M, (z > lower) & (z < upper), np.ones(N))
    np.testing.assert_allclose(slope, by_q @ (M @ z), rtol=1e-8)
    affine = solve(jnp.ones(()), jnp.ones(()))
    assert affine.status == Status.INVALID_INPUT
    assert "not linear" in affine.explain()


@pytest.mark.slow
def test_bratu_with_a_preconditioner():
    waves = np.arange(1, K + 1) * np.pi / (K + 1)
    sines = np.sin(np.outer(waves, np.arange(1, K + 1))) * np.sqrt(2 / (K + 1))
    spectrum = np.add.outer(*[(2 - 2 * np.cos(waves)) * (K + 1) ** 2] * 2)

    def poisson(v):
        return {"u": sines @ (sines @ v["u"] @ sines / spectrum) @ sines}

    def total(heat):
        def f(z):
            return {"u": five_points(z["u"]) - heat * jnp.exp(z["u"])}

        problem = jaxcp.MCP(f, 0.0, 0.5, preconditioner=poisson)
        solution = jaxcp.solve(problem, z0={"u": np.zeros((K, K))})
        return solution.z["u"].sum(), solution

    slope, solution = jax.grad(total, has_aux=True)(6.0)
    assert solution.success
    M, z = laplacian(K), np.asarray(solution.z["u"]).ravel()
    assert natural_residual(z, M @ z - 6 * np.exp(z), 0, 0.5) < 1e-9
    assert z.max() == 0.5
    by_q = adjoint(M - sp.diags_array(6 * np.exp(z)), z < 0.5, np.ones(N))
    np.testing.assert_allclose(slope, -by_q @ np.exp(z), rtol=1e-8)


@pytest.mark.slow
def test_large_nonlinear_problem_whose_full_steps_diverge(dtype):
    target = np.linspace(0.5, 30, N, dtype=dtype)

    def solve(reachable):
        problem = jaxcp.MCP(
            lambda z, c: c * jnp.arctan(z - target) - (1 - c) * jnp.exp(-z),
            args=(dtype(reachable),),
        )
        return jaxcp.solve(problem, jaxcp.NewtonKrylov(), z0=np.ones(N, dtype))

    solution = solve(1)
    assert solution.success
    np.testing.assert_allclose(solution.z, target, rtol=1e-6)
    assert not solve(0).success, "an f that only tends to zero has no root"


@pytest.mark.parametrize(
    "solver", [jaxcp.AcceleratedProjection(), jaxcp.SparseInteriorPoint()], ids=repr
)
def test_named_methods(solver):
    data = two_obstacles(K)
    solution = jaxcp.solve(jaxcp.LCP(*data), solver)
    assert solution.success
    np.testing.assert_allclose(solution.z, active_set_solution(*data), atol=1e-9)


@pytest.mark.slow
def test_dense_methods_serve_small_problems_only(rng):
    M = tridiagonal(100, -1, 3, -0.5)
    q, z = planted(M, rng)
    np.testing.assert_allclose(jaxcp.solve(jaxcp.LCP(M, q), jaxcp.ActiveSet()).z, z, atol=1e-10)
    assert jaxcp.solve(jaxcp.LCP(-abs(M), -np.ones(100))).status == Status.INFEASIBLE
    with pytest.raises(TypeError, match=r"Lemke needs a dense matrix.*NewtonKrylov"):
        jaxcp.solve(jaxcp.LCP(sp.eye_array(10**4), np.ones(10**4)), jaxcp.Lemke())
    with pytest.raises(TypeError, match="SemismoothNewton needs a dense matrix"):
        jaxcp.solve(jaxcp.MCP(jnp.exp), jaxcp.SemismoothNewton(), z0=np.ones(10**4))


def test_smoothed_gradient_passes_through_inactive_constraints():
    n, product = 100, 0.01
    M = 2 * sp.eye_array(n)

    def total(q):
        return jaxcp.solve(jaxcp.LCP(M, q), grad_smoothing=product).z.sum()

    # z (2 z + q) = product
    expected = (1 / np.sqrt(1 + 8 * product) - 1) / 4
    np.testing.assert_allclose(jax.grad(total)(np.ones(n)), expected, rtol=1e-6)


def test_nothing_large_is_dense_and_all_lowers_for_accelerators():
    M, q, lower, upper = two_obstacles(K)
    gradient = jax.jit(jax.grad(lambda q: jaxcp.solve(jaxcp.LCP(M, q, lower, upper)).z.sum()))
    program = jax.export.export(gradient, platforms=["cuda", "tpu"])(q).mlir_module()
    assert f"{N}x{N}x" not in program
    assert "callback" not in program
