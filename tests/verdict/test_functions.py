"""Fixed unknowns, poles, and functions that compute in a narrow dtype."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcp import MCP, NewtonKrylov, solve

SINGULAR = [
    lambda z, a: jnp.stack([z[0] - a - jnp.sqrt(z[1]), z[1] + 1]),
    lambda z, a: jnp.stack([z[0] - a, 1 - a / z[1]]),
    lambda z, a: jnp.stack([z[0] - a, z[0] * z[1] / z[1]]),
]


@pytest.mark.parametrize("solver", [None, NewtonKrylov()], ids=["dense", "large"])
def test_a_fixed_unknown_plays_no_part(solver):
    def first(a, upper, kind):
        problem = MCP(lambda z: jax.lax.switch(kind, SINGULAR, z, a), upper=upper)
        solution = solve(problem, solver, z0=np.array([1.0, 0]))
        return solution.z[0], solution

    run = jax.jit(jax.grad(first, has_aux=True))
    for kind, marginal in enumerate([1, -np.inf, np.nan]):
        slope, solution = run(2.0, np.array([np.inf, 0]), kind)
        assert solution.success
        np.testing.assert_allclose([*solution.z, slope], [2, 0, 1])
        np.testing.assert_array_equal(solution.f[1], marginal)


def with_a_pole(s, place, weight):
    return 1 / (place - s) - weight / (5 * place + s)


@pytest.mark.parametrize(("place", "weight"), [(1, 200), (1, 1000), (0.003, 200), (300, 50)])
def test_a_root_before_a_pole_is_found(dtype, place, weight):
    solution = solve(MCP(with_a_pole, args=(dtype(place), dtype(weight))), z0=dtype(0))
    assert solution.success
    close = 1e-4 if dtype == np.float32 else 1e-10
    assert solution.z == pytest.approx(place * (weight - 5) / (weight + 1), rel=close)


def test_tol_is_not_advised_for_a_point_that_runs_away():
    solution = solve(MCP(with_a_pole, lower=2.0, args=(1.0, 200.0)), z0=3.0)
    assert not solution.success
    assert "running away" in solution.explain()
    assert "tol" not in solution.explain()


def test_a_function_in_bfloat16_is_solved_to_its_own_precision():
    def f(z, slope):
        half = z.astype(jnp.bfloat16)
        return slope * (half * half).astype(z.dtype) - jnp.array([2.0, 0.3, 77])

    solution = solve(MCP(f, args=(1.0,)), z0=np.ones(3))
    assert solution.success
    np.testing.assert_allclose(solution.z, np.sqrt([2, 0.3, 77]), rtol=1e-2)
    assert not solve(MCP(f, args=(-1.0,)), z0=np.ones(3)).success


def test_data_stored_in_bfloat16_loosen_nothing():
    def f(z, level):
        return z * z - (2 * level).astype(z.dtype)

    problem = MCP(f, args=(jnp.ones(3, jnp.bfloat16),))
    assert not solve(problem, z0=np.full(3, 1.415), max_steps=0).success
