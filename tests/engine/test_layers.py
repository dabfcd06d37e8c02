"""Training through a solve, in float32 under `jit`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracles import monotone_matrices

import jaxcp

PIVOTING = jaxcp.PrincipalPivoting()


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def train(loss, weights, *settings):
    """The weights after 400 steps of Adam, for each setting of the loss."""
    optimiser = optax.adam(0.05)

    @jax.jit
    def run(setting):
        def step(state, _):
            gradient = jax.grad(loss)(state[0], setting)
            with jax.numpy_dtype_promotion("standard"):  # which optax needs
                updates, memory = optimiser.update(gradient, state[1])
            return (optax.apply_updates(state[0], updates), memory), None

        return jax.lax.scan(step, (weights, optimiser.init(weights)), length=400)[0][0]

    return [run(setting) for setting in settings]


def test_a_dead_layer_learns_only_with_smoothing():
    M, target = np.float32([[2, 1], [-1, 1]]), np.float32([0.5, 1.5])

    def loss(q, smoothing):
        z = jaxcp.solve(jaxcp.LCP(M, q), PIVOTING, grad_smoothing=smoothing).z
        return jnp.sum((z - target) ** 2)

    dead = jnp.ones(2)  # z = 0 for this q and for all near it
    exact, smoothed = train(loss, dead, 0.0, 1e-2)
    np.testing.assert_array_equal(exact, dead)
    np.testing.assert_allclose(smoothed, -M @ target, atol=1e-3)


def test_a_monotone_layer_learns_a_market_in_spite_of_failed_instances(rng):
    M = np.float32([[2, 1], [-1, 1]])
    z = np.maximum(rng.standard_normal((32, 2)), 0).astype(np.float32)
    qs = np.where(z > 0, 0, rng.uniform(0.1, 1, z.shape)).astype(np.float32) - z @ M.T
    qs[5], qs[6] = np.nan, np.inf

    def loss(weights, _):
        problem = jaxcp.LCP(jaxcp.monotone_matrix(weights["coupling"]), qs + weights["bias"][None])
        solution = jaxcp.solve(problem, PIVOTING)
        return jnp.sum(jnp.where(solution.success[:, None], solution.z - z, 0) ** 2)

    (weights,) = train(loss, {"coupling": jnp.eye(2), "bias": jnp.zeros(2)}, None)
    np.testing.assert_allclose(jaxcp.monotone_matrix(weights["coupling"]), M, atol=0.02)


def test_the_margin_holds_for_weights_of_any_size(rng):
    sizes = 10.0 ** rng.integers(-6, 7, (300, 1, 1))
    weights = (sizes * rng.standard_normal((300, 12, 12))).astype(np.float32)
    weights[0], weights[1:100, :, 1:] = 0, 0
    M = np.asarray(jax.jit(jaxcp.monotone_matrix)(weights, 0.01), float)
    assert np.linalg.eigvalsh((M + M.mT) / 2).min() >= 0.01 * (1 - 1e-6)


def test_every_strongly_monotone_matrix_is_reached(rng):
    M = monotone_matrices(rng, 4)
    weights = np.linalg.cholesky((M + M.T) / 2 - 0.05 * np.eye(4)) + np.triu(M - M.T) / 2
    reached = jax.jit(jaxcp.monotone_matrix)(weights.astype(np.float32), 0.05)
    np.testing.assert_allclose(reached, M, atol=1e-5)


@pytest.mark.parametrize(
    ("weights", "margin", "name"),
    [([[1, 2]], 0.1, "weights"), ([[1]], 0, "margin"), ([[1]], [1, 2], "margin")],
)
def test_wrong_arguments_are_named(weights, margin, name):
    with pytest.raises(ValueError, match=name):
        jaxcp.monotone_matrix(weights, margin)
