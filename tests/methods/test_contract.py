"""What every dense solver promises, in both precisions and under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import all_solutions, lcp_residual, monotone_matrices

import jaxcp
from jaxcp import LCP, Status, solve

SOLVERS = [
    None,
    jaxcp.PrincipalPivoting(),
    jaxcp.BlockPivoting(),
    jaxcp.ActiveSet(),
    jaxcp.InteriorPoint(),
    jaxcp.Lemke(),
    jaxcp.ProjectedNewton(),
    jaxcp.SemismoothNewton(),
    jaxcp.ProximalNewton(),
]
LOWER, UPPER = [0, -1, -np.inf, -np.inf, 0.25], [np.inf, 0.5, 0.2, np.inf, 0.25]


def name(solver):
    return type(solver).__name__ if solver else "default"


@pytest.mark.parametrize("solver", SOLVERS, ids=name)
def test_answers_statuses_and_gradients_under_jit_and_vmap(solver, dtype, rng):
    count, close = 12, 2e-3 if dtype == np.float32 else 1e-8
    M, q = monotone_matrices(rng, count, 5), rng.standard_normal((count, 5))
    expected = np.array([all_solutions(*each, LOWER, UPPER)[0] for each in zip(M, q, strict=True)])
    lower, z0 = np.tile(LOWER, (count, 1)), np.zeros((count, 5))
    M[0, 1, 2], q[1, 0], lower[2, 1] = np.nan, np.inf, 0.6
    z0[3], z0[4], z0[5] = expected[3], np.nan, -50

    def total(q, M, lower, z0):
        solution = solve(LCP(M, q, lower, UPPER), solver, z0=z0)
        return solution.z.sum(), solution

    gradient, solution = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(
        *(array.astype(dtype) for array in (q, M, lower, z0))
    )

    assert solution.z.dtype == solution.residual.dtype == gradient.dtype == dtype
    assert solution.status.tolist() == [Status.INVALID_INPUT] * 3 + [Status.SOLVED] * (count - 3)
    assert np.isfinite(solution.z).all()
    assert not gradient[:3].any()
    assert solution.steps[3] <= 1
    np.testing.assert_allclose(solution.z[3:], expected[3:], atol=close)
    for k in range(3, count):
        z = np.asarray(solution.z[k], float)
        np.testing.assert_allclose(solution.f[k], M[k] @ z + q[k], atol=close / 100)
        residual = lcp_residual(M[k], q[k], z, LOWER, UPPER)
        assert solution.residual[k] == pytest.approx(residual, abs=close / 100)
        free = (expected[k] > LOWER) & (expected[k] < UPPER)
        slopes = np.zeros(5)
        slopes[free] = -np.linalg.inv(M[k][np.ix_(free, free)]).sum(axis=0)
        np.testing.assert_allclose(gradient[k], slopes, atol=close)


@pytest.mark.parametrize("solver", [None, jaxcp.Lemke(), jaxcp.SemismoothNewton()], ids=name)
def test_a_cap_on_steps_leaves_the_best_point_and_its_history(solver, rng):
    M, q = monotone_matrices(rng, 12), -np.ones(12)
    solution = solve(LCP(M, q), solver, max_steps=2, history=True)
    assert solution.status == Status.MAX_STEPS
    assert solution.steps == 2
    assert solution.history[0] == 1
    assert solution.history.shape == (3,)
    assert solution.residual == pytest.approx(lcp_residual(M, q, solution.z))
    assert solution.residual <= 1


def test_the_history_ends_at_the_answer(rng):
    solution = solve(LCP(monotone_matrices(rng, 12), -np.ones(12)), history=True)
    steps = int(solution.steps)
    assert solution.history[steps] < 1e-13 < solution.history[steps - 1]
    assert np.isnan(solution.history[steps + 1 :]).all()


def test_an_explicit_tolerance_is_absolute(rng):
    problem = LCP(monotone_matrices(rng, 12), -1e3 * np.ones(12))
    loose = solve(problem, jaxcp.InteriorPoint(), tol=1.0)
    tight = solve(problem, jaxcp.InteriorPoint(), tol=1e-9)
    assert loose.success
    assert tight.success
    assert tight.residual <= 1e-9 < loose.residual <= 1


def test_a_tolerance_that_no_float_meets_is_not_a_success():
    # Most problems have a point whose residual happens to round to zero. This one has none.
    root = 1 / 237
    assert 237 * root != 1
    assert 237 * np.nextafter(root, 0) < 1 < 237 * np.nextafter(root, 1)
    solution = solve(LCP([[237.0]], [-1.0]), jaxcp.InteriorPoint(), tol=1e-30)
    assert not solution.success
    np.testing.assert_allclose(solution.z, [root], rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("n", [32, 33, 130])
def test_each_kernel_size(n, dtype, rng):
    """The kernels change at orders 32 and 64, and blocks come in several sizes."""
    M = monotone_matrices(rng, 6, n).astype(dtype)
    q = (rng.standard_normal((6, n)) + np.array([[-9, -0.5, -0.1, 0.1, 1, 9]]).T).astype(dtype)
    first = jaxcp.PrincipalPivoting() if n <= 64 else jaxcp.BlockPivoting()
    close = 1e-3 if dtype == np.float32 else 1e-11

    def total(q):
        solution = solve(LCP(M, q), first)
        return solution.z.sum(), solution

    gradient, solution = jax.jit(jax.grad(total, has_aux=True))(jnp.asarray(q))
    assert solution.success.all()
    assert lcp_residual(M, q, solution.z).max() < close
    for matrix, z, slopes in zip(M, np.asarray(solution.z), np.asarray(gradient), strict=True):
        np.testing.assert_allclose((matrix.T @ slopes)[z > 0], -1, atol=close)
        assert not slopes[z == 0].any()
