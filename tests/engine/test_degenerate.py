"""Derivatives where the solution is degenerate or not unique, against differences."""

import degenerate
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.optimize import brentq

from jaxcp import LCP, AffineVI, DualActiveSet, derivative_error, solve

FEET = np.array([[0.3, 0.2], [0.3, -0.2], [-0.3, 0.2], [-0.3, -0.2]])
COMPASS = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])
# A crate's velocity is linear and then angular. Its feet are 0.1 below its centre.
JACOBIANS = np.array([np.hstack([np.eye(3), np.cross([x, y, -0.1], np.eye(3)).T]) for x, y in FEET])
NORMALS, TANGENTS = JACOBIANS[:, 2], (COMPASS @ JACOBIANS[:, :2]).reshape(16, 6)
MASSES, FALL = np.array([1, 1, 1, 0.02, 0.03, 0.04]), np.array([0, 0, 0.1, 0, 0, 0])


def planted_branch(rng, n=7):
    """A singular M, a degenerate solution, and a direction in which it moves with all its zeros.

    It is the solution of some complementary basis, though the free block may be singular.
    """
    while True:
        left, right = rng.integers(-1, 2, (2, n, rng.integers(2, n)))
        M = 1.0 * left @ (left if rng.random() < 0.4 else right).T
        kind = rng.choice(3, n, p=[0.4, 0.45, 0.15])
        free, tight = kind == 0, kind < 2
        has_basis = (
            np.linalg.matrix_rank((M + np.diag(~free * rng.random(n)))[tight][:, tight])
            == tight.sum()
        )
        if free.any() and has_basis:
            z, dz = free * rng.integers(1, 4, n) / 3, free * rng.standard_normal(n)
            return M, ~tight - M @ z, z, -M @ dz, dz


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_solution_that_moves_smoothly_gets_its_derivative(rng, dtype, is_sparse):
    *data, expected = map(np.array, zip(*(planted_branch(rng) for _ in range(150)), strict=True))
    M, q, z, dq = (x.astype(dtype) for x in data)
    if is_sparse:
        M = scipy.sparse.block_diag(list(map(scipy.sparse.coo_array, M)), "csr")
        q, z, dq = q.ravel(), z.ravel(), dq.ravel()
    solution = jax.jit(lambda q: solve(LCP(M, q), z0=z).z)
    found, moved = (np.reshape(x, expected.shape) for x in jax.jvp(solution, (q,), (dq,)))
    is_kept = np.abs(found - z.reshape(found.shape)).max(axis=1) < 1e-5
    assert is_kept.mean() > 0.8
    np.testing.assert_allclose(moved[is_kept], expected[is_kept], atol=np.finfo(dtype).eps ** 0.4)


def coulomb_step(mu, velocity):
    """The crate's next velocity by Stewart and Trinkle, which depends on each foot's load."""
    rows, sums = np.vstack([NORMALS, TANGENTS]), np.repeat(np.eye(4), 4, axis=0)
    top = np.hstack([rows / MASSES @ rows.T, np.pad(sums, ((4, 0), (0, 0)))])
    M = jnp.vstack([top, jnp.hstack([mu * np.eye(4), -sums.T, np.zeros((4, 4))])])
    impulses = solve(LCP(M, jnp.pad(rows @ (velocity - FALL), (0, 4)))).z[:20]
    return velocity - FALL + impulses @ rows / MASSES


def convex_step(mu, velocity):
    """The same by Anitescu's model."""
    rows = np.repeat(NORMALS, 4, axis=0).astype(mu.dtype) + mu * TANGENTS.astype(mu.dtype)
    W, fall = np.diag(MASSES).astype(mu.dtype), FALL.astype(mu.dtype)
    return solve(AffineVI(W, W @ (fall - velocity), -rows, jnp.zeros(16, mu.dtype))).z


@pytest.mark.parametrize("step", [coulomb_step, convex_step])
def test_a_crate_that_slides_spins_or_rests(rng, step):
    sizes = np.repeat([1, 0.1, 0.01, 0], 10)[:, None] * [0.3, 0.3, 0, 0, 0, 1]
    data = np.full(40, 0.5), sizes * rng.standard_normal((40, 6))
    direction = np.ones(40), rng.standard_normal((40, 6)) * [1, 1, 0, 0, 0, 1]
    slopes, errors = derivative_error(jax.jit(jax.vmap(step)), data, direction)
    assert np.abs(slopes[:10]).max() > 0.5
    assert errors.max() < 1e-4


def test_resting_contact_makes_no_trip_to_the_host(rng, dtype, monkeypatch):
    def refuse(*_):
        raise AssertionError("the program called the host")

    monkeypatch.setattr("jaxcp._xla.host._Callback.__call__", refuse)
    pushes = (np.repeat([0, 1e-3], 4)[:, None] * rng.standard_normal((8, 6))).astype(dtype)
    slopes = jax.jit(jax.vmap(jax.jacrev(convex_step, 1), (None, 0)))(dtype(0.5), pushes)
    np.testing.assert_allclose(slopes, 0, atol=1e-4)


def test_a_tie_in_a_linear_program_stays_within_the_constraints():
    def z(demand):
        A = np.array([[-1.0, -1], [1, 0], [-1, 0], [0, -1]])
        return solve(AffineVI(np.zeros((2, 2)), np.ones(2), A, jnp.array([demand, -0.2, 0, 0]))).z

    found, moved = jax.jvp(z, (1.0,), (1.0,))
    np.testing.assert_allclose([found, moved], [[0.2, 0.8], [0, 1]], atol=1e-9)


@pytest.mark.parametrize("statement", degenerate.STATEMENTS)
def test_one_huge_cost_hides_no_other_multiplier_in_float32(rng, statement):
    """The first unknown is pressed on its bound, and two other rows push a million times less."""
    problems, slopes = [], []
    for _ in range(20):
        root = rng.standard_normal((3, 3))
        rows = rng.standard_normal((4, 3))
        z = rng.standard_normal(3)
        M, rows[0], z[0] = root @ root.T + np.eye(3), [-1, 0, 0], 0
        q, a = -M @ z - rows.T @ [1e6, rng.uniform(0.3, 1), 0, 0], -rows @ z - [0, 0, 0.5, 0.5]
        problems.append((M, q, rows, a, np.zeros((0, 3)), np.zeros(0)))
        free = scipy.linalg.null_space(rows[:2])
        slopes.append(-M @ free @ np.linalg.inv(free.T @ M @ free) @ free.T @ M)
    with jax.enable_x64(False):
        data = (np.array(x, np.float32) for x in zip(*problems, strict=True))
        found, (_, status) = jax.device_get(
            jax.jit(jax.vmap(degenerate.response(statement)))(*data)
        )
    assert not status.any()
    np.testing.assert_allclose(found, slopes, atol=2e-3)


def test_the_error_shows_a_kink_and_rows_that_rounding_makes_dependent():
    def clipped(q):
        return solve(LCP(jnp.eye(2), q)).z

    _, errors = derivative_error(clipped, (np.array([-1.0, 0]),), (np.ones(2),))
    np.testing.assert_allclose(errors, [0, 1], atol=1e-6)

    def wedge(p):
        B = jnp.array([[1, 1], [1, 1 + 2.0**-23]], p.dtype)
        return solve(AffineVI(jnp.eye(2, dtype=p.dtype), -p, -B[:0], p[:0], B, 0 * p)).z

    with jax.enable_x64(False):
        slopes, errors = derivative_error(wedge, (jnp.zeros(2),), (jnp.array([1.0, 0]),))
    np.testing.assert_allclose(errors, np.abs(slopes), atol=1e-3)  # only z = 0 is feasible


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_a_tall_program_takes_memory_that_follows_its_data(smoothing):
    def z(a):
        problem = AffineVI(jnp.eye(2), -jnp.ones(2), jnp.ones((len(a), 2)), a)
        return solve(problem, grad_smoothing=smoothing).z.sum()

    a = -np.maximum(np.linspace(0, 100, 20_000), 1)  # the first 200 rows coincide
    program = jax.jit(jax.grad(z)).lower(a).compile()
    assert program.memory_analysis().temp_size_in_bytes < 200 * a.nbytes
    expected = -1
    if smoothing:
        t = brentq(lambda t: t - 1 + (smoothing / (-a - 2 * t)).sum(), -100, 0.49)
        expected = 1 / (1 + 2 * (smoothing / (a + 2 * t) ** 2).sum()) - 1
    assert program(a).sum() == pytest.approx(expected)


def test_a_body_at_rest_has_a_velocity_of_exactly_zero(rng):
    """Rounding left in the velocity would break the constraints, and so need the fallbacks."""
    rows = np.repeat(NORMALS, 4, axis=0) + rng.uniform(0.2, 1, (200, 1, 1)) * TANGENTS
    pushes = MASSES * (FALL + rng.choice([0, 0, 1e-34, 1e-3], (200, 1)) * rng.normal(size=(200, 6)))
    solution = solve(AffineVI(np.diag(MASSES), pushes, -rows, np.zeros(16)), DualActiveSet())
    assert solution.success.all()
    assert not solution.z.any()
