"""A user's function is read afresh, derivative rules included, wherever it enters."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcp
from jaxcp._xla.function import Function

X = np.array([0.5, 2.0])


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def scaled(a, k):
    return a


scaled.defjvp(lambda k, primals, tangents: (scaled(primals[0], k), k * tangents[0]))


def reverse_only(backward, function=jnp.sin):
    """`function`, with the backward pass `backward(x, cotangent)`."""
    wrapped = jax.custom_vjp(lambda x: function(x))
    wrapped.defvjp(lambda x: (wrapped(x), x), lambda x, g: (backward(x, g),))
    return wrapped


sine = reverse_only(lambda x, g: jnp.cos(x) * g)


def test_a_changed_rule_changes_the_derivative_of_the_solution():
    def z(a, k):
        problem = jaxcp.MCP(lambda z: z - scaled(a, k))
        return jaxcp.solve(problem, jaxcp.ProjectedNewton(), z0=1.0).z

    assert [jax.grad(z)(2.0, k) for k in (1, 5, 1)] == [1, 5, 1]


def bent(k):
    """Half a square, whose second derivative is said to be k."""
    function = jax.custom_jvp(lambda x: x * x / 2)
    function.defjvps(lambda t, _, x: scaled(x, k) * t)
    return function


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: scaled(x, k),
        lambda k: lambda x: lax.scan(lambda x, _: (scaled(x, k), None), x, length=2)[0],
        lambda k: reverse_only(lambda x, g: k * g),
        lambda k: reverse_only(lambda x, g: np.full(2, float(k)) * g),
        bent,
    ],
    ids=["static", "in a loop", "backward", "closed-over array", "second order"],
)
def test_programs_are_equal_just_when_their_rules_are(make):
    first, again, other = (Function(make(k), X).program for k in (1, 1, 5))
    assert first == again
    assert first != other


def by_a_loop(x, g):
    return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + g / 2), (0, 0 * g))[1]


def by_numpy(x, g):
    return jax.pure_callback(lambda x, g: np.cos(x) * np.asarray(g), g, x, g)


@pytest.mark.parametrize(
    "function",
    [
        sine,
        jax.jit(jax.checkpoint(sine)),
        lambda x: lax.cond(x[0] > 0, sine, jnp.cos, x),
        lambda x: lax.while_loop(lambda s: s[0] < 1, lambda s: (1, sine(s[1])), (0, x))[1],
        reverse_only(lambda x, g: jnp.cos(x) * jnp.clip(g, -0.1, 0.1)),
        reverse_only(lambda x, g: jnp.cos(x) * g * jnp.minimum(1, 0.1 / jnp.linalg.norm(g))),
        reverse_only(lambda x, g: jnp.cos(x) * by_a_loop(x, g)),
        reverse_only(by_numpy),
    ],
    ids=["plain", "jit", "cond", "while", "clipped", "normalised", "iterative", "callback"],
)
def test_a_custom_vjp_gains_forward_mode(function):
    np.testing.assert_allclose(jax.jit(jax.jacfwd(Function(function, X)))(X), np.diag(np.cos(X)))


def test_a_custom_vjp_may_take_and_give_integers():
    @jax.custom_vjp
    def power(x, k):
        return x ** k.astype(float), k + 1

    power.defvjp(lambda x, k: (power(x, k), x), lambda x, g: (3 * x * x * g[0], None))
    function = Function(lambda x, k: power(x, k)[0], X, jnp.int32(3))
    np.testing.assert_allclose(jax.jacfwd(function)(X), np.diag(3 * X * X))


def test_an_f_with_a_custom_vjp_is_solved_and_has_two_derivatives():
    def z(a):
        problem = jaxcp.MCP(lambda z: sine(z) - sine(a) / 2, upper=1.5)
        return jaxcp.solve(problem, jaxcp.ProjectedNewton(), z0=1.0).z

    def derivatives(function):
        (value, slope), (_, curvature) = jax.jvp(jax.value_and_grad(function), (0.7,), (1.0,))
        return value, slope, curvature

    np.testing.assert_allclose(derivatives(z), derivatives(lambda a: jnp.arcsin(jnp.sin(a) / 2)))


def test_a_changed_damping_rule_is_noticed():
    mu = 1e6
    method = jaxcp.LevenbergMarquardt(damping=lambda size: mu, restarts=0)
    problem = jaxcp.LCP([[1.0]], [-1.0])
    assert not jaxcp.solve(problem, method, max_steps=20).success
    mu = 1e-6
    assert jaxcp.solve(problem, method, max_steps=20).success
