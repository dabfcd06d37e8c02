"""Expected residuals from a sampling function, and scenarios from samples and marginals."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats

import jaxcp

ASCENT = optax.chain(optax.contrib.normalize(), optax.sgd(0.01))


def problem(mean, ncp=jaxcp.minimum):
    """`f = (a z1 - mean, z2 + 1)` with a uniform on [1, 3], least at z1 = mean E[a] / E[a^2]."""

    def sample(key):
        slope = jax.random.uniform(key, dtype=np.float32, minval=1, maxval=3)
        return jnp.diag(jnp.stack([slope, 1])), jnp.stack([-mean, 1])

    return jaxcp.SampledResidual(sample, jax.random.key(0), ncp=ncp)


@pytest.mark.parametrize(
    "method",
    [
        jaxcp.FeasibleLevenbergMarquardt(),
        jaxcp.StochasticGradient(),
        jaxcp.StochasticGradient(optax.lbfgs(), steps=100, batch_size=2048),
        jaxcp.StochasticGradient(optax.lookahead(optax.sgd(0.02), 5, 0.5)),
        jaxcp.StochasticGradient(optax.contrib.sophia(0.01)),
        jaxcp.StochasticGradient(optax.contrib.sam(optax.sgd(0.02), ASCENT)),
        jaxcp.StochasticGradient(optax.contrib.sam(optax.sgd(0.02), ASCENT, opaque_mode=True)),
    ],
    ids=["kept samples", "adam", "lbfgs", "lookahead", "sophia", "sam", "opaque sam"],
)
def test_the_minimiser_is_the_one_found_by_hand(method):
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        solution = jaxcp.solve(problem(np.float32(1.3)), method, z0=[2, 2])
    assert solution.success
    np.testing.assert_allclose(solution.z, [0.6, 0], rtol=0.02)


@pytest.mark.slow
def test_an_unfinished_descent_fails_and_a_finished_one_has_a_derivative():
    method = jaxcp.StochasticGradient(optax.sgd(0.002), steps=2000)

    def first(mean, start):
        solution = jaxcp.solve(problem(mean), method, z0=start)
        return solution.z[0], solution.status

    starts = np.array([[1, 1], [1e9, 0]], np.float32)
    with jax.enable_x64(False):
        slopes, status = jax.vmap(jax.grad(first, has_aux=True), (None, 0))(np.float32(1.3), starts)
    assert list(status) == [jaxcp.Status.SOLVED, jaxcp.Status.MAX_STEPS]
    np.testing.assert_allclose(slopes, [6 / 13, 0], rtol=0.02)


def test_a_changed_schedule_is_noticed_and_an_unfit_optimizer_refused():
    rate = 0.0
    method = jaxcp.StochasticGradient(optax.sgd(lambda step: rate))
    with jax.enable_x64(False):
        assert not jaxcp.solve(problem(np.float32(1.3)), method, z0=[2, 2]).success
        rate = 0.02
        assert jaxcp.solve(problem(np.float32(1.3)), method, z0=[2, 2]).success
        private = optax.contrib.dpsgd(0.1, 1.0, 0.1, jax.random.key(0))
        with pytest.raises(TypeError, match="like dpsgd"):
            jaxcp.solve(problem(np.float32(1.3)), jaxcp.StochasticGradient(private))


def test_marginals_give_every_combination_with_the_right_means(rng):
    draws = rng.exponential(size=500)
    laws = {"even": stats.uniform(1, 4), "bell": stats.norm(3, 2), "seen": draws, "fixed": 7}
    laws["coin"] = [0, 1, 2], [0.25, 0.75, 0]
    values, weights = jaxcp.scenarios_from_marginals(laws, cells=[2, 5, 3, 4, 1])
    assert weights.shape == (2 * 5 * 3 * 1 * 2,)
    np.testing.assert_allclose(np.unique(values["even"]), [2, 4])
    means = [np.asarray(weights) @ np.asarray(values[name]) for name in laws]
    np.testing.assert_allclose(means, [3, 3, draws.mean(), 7, 0.75])
    edges = np.linspace(*stats.norm.interval(0.99), 6)
    cell_means = stats.truncnorm.mean(edges[:-1], edges[1:], 3, 2)
    np.testing.assert_allclose(np.unique(values["bell"]), cell_means, rtol=1e-6)


def test_joint_samples_keep_their_dependence(rng):
    a = rng.standard_normal(2000)
    values, weights = jaxcp.scenarios_from_samples(pd.DataFrame({"a": a, "b": -2 * a}), cells=8)
    assert len(weights) <= 8
    np.testing.assert_allclose(values["b"], -2 * values["a"])
    np.testing.assert_allclose(weights @ values["a"], a.mean())
    np.testing.assert_allclose(jaxcp.scenarios_from_samples([3, 1, 3, 3]), [[1, 3], [0.25, 0.75]])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jaxcp.scenarios_from_samples([1, np.nan]), ValueError, "samples must hold"),
        (lambda: jaxcp.scenarios_from_samples([1, 2], cells=0), ValueError, "positive integers"),
        (lambda: jaxcp.scenarios_from_marginals([1, 2], cells=[3]), ValueError, "cells has shape"),
        (lambda: jaxcp.scenarios_from_marginals([stats.poisson(2)]), TypeError, "discrete"),
        (lambda: jaxcp.scenarios_from_marginals([([1, 2], [1, 1])]), ValueError, "sum to one"),
        (lambda: jaxcp.SampledResidual(print, 0), TypeError, "key must be"),
        (lambda: jaxcp.StochasticGradient(optax.adam), TypeError, "optimizer must be"),
    ],
)
def test_wrong_input_raises(call, error, message):
    with pytest.raises(error, match=message):
        call()
