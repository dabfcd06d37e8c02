"""However a batch is expressed, it equals a loop, shares what is shared, and compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import lcp_residual, monotone_matrices

from jaxcp import LCP, MCP, PrincipalPivoting, solve


def test_nested_maps_and_leading_axes_equal_a_loop(rng):
    Ms, qs = monotone_matrices(rng, 3, 2), rng.standard_normal((4, 2))
    looped = np.array([[solve(LCP(M, q)).z for q in qs] for M in Ms])
    assert lcp_residual(Ms[:, None], qs, looped).max() < 1e-14

    def one(M, q):
        return solve(LCP(M, q)).z

    nested = jax.vmap(jax.vmap(one, (None, 0)), (0, None))(Ms, qs)
    swapped = jax.vmap(jax.vmap(one, (0, None)), (None, 1), 1)(Ms, qs.T)
    whole = jax.vmap(solve)(LCP(Ms, qs[:3])).z
    for z in nested, swapped, one(Ms[:, None], qs):
        np.testing.assert_allclose(z, looped, atol=1e-14)
    np.testing.assert_allclose(whole, looped[range(3), range(3)], atol=1e-14)


@pytest.mark.slow
def test_a_shared_matrix_is_not_copied(rng):
    n, count = 24, 20_000
    M = monotone_matrices(rng, n)
    loss = jax.grad(lambda M, qs: jax.vmap(lambda q: solve(LCP(M, q)).z)(qs).sum(), (0, 1))
    compiled = jax.jit(loss).lower(M, jax.ShapeDtypeStruct((count, n), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < count * M.nbytes / 2


@pytest.fixture
def compilations():
    events = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_new_values_compile_nothing(rng, compilations):
    def calls():
        M, q = monotone_matrices(rng, 2), rng.standard_normal(2)
        solve(LCP(M, q), z0=q, tol=1e-9 * rng.random() + 1e-10)
        jax.grad(lambda q: solve(LCP(M, q)).z.sum())(q)
        solve(MCP(lambda z, a: z**3 + a * z - q, args=(rng.random() + 1,)), z0=np.ones(2))

    calls()
    assert compilations
    compilations.clear()
    calls()
    assert not compilations


def test_a_solve_runs_inside_scan(rng):
    M, qs = monotone_matrices(rng, 2), rng.standard_normal((5, 2))

    def step(z, q):
        z = solve(LCP(M, q), PrincipalPivoting(), z0=z).z
        return z, z

    assert lcp_residual(M, qs, jax.lax.scan(step, jnp.zeros(2), qs)[1]).max() < 1e-14


def cubic(M, q):
    return solve(MCP(lambda z: M @ z + z**3 + q), z0=jnp.zeros_like(q))


@pytest.mark.parametrize(
    ("n", "run"),
    [(6, lambda M, q: solve(LCP(M, q))), (80, lambda M, q: solve(LCP(M, q, -1, 1))), (3, cubic)],
)
def test_the_solve_and_its_gradient_lower_for_accelerators(n, run):
    gradient = jax.vmap(jax.value_and_grad(lambda M, q: run(M, q).z.sum(), (0, 1)))
    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((7, n, n), (7, n))]
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(gradient), platforms=["cuda", "tpu"])(
            *shapes
        ).mlir_module()
    assert "callback" not in text
    assert "xla_cpu" not in text
