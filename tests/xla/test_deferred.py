"""What is compiled when, and that deferring it changes no answer."""

import contextlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp import LCP, MCP, solve
from jaxcp._xla import host, target

# Regular; beyond the first method; singular; and infeasible.
M = np.array([np.eye(2), [[0, 1], [1, 0]], np.ones((2, 2)), [[1, -1], [-1, 1]]], float)
CALLBACK = "python_cpu_callback"
Q = -np.ones((4, 2))


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def training_step(**options):
    def loss(M, q):
        solution = solve(LCP(M, q), **options)
        return solution.z[:3].sum(), solution.status

    return jax.jit(jax.value_and_grad(loss, 1, has_aux=True))


def check_step(result):
    (total, status), gradient = result
    np.testing.assert_allclose(total, 5)
    np.testing.assert_array_equal(status, [0, 0, 0, jaxcp.Status.INFEASIBLE])
    np.testing.assert_allclose(gradient[:2], -1)
    np.testing.assert_allclose(gradient[2:].sum(axis=1), [-1, 0])


def test_a_fallback_compiles_when_it_is_first_needed_and_is_kept():
    step = training_step()
    jax.block_until_ready(step(M[[0] * 4], Q))
    with compilations() as first:
        check_step(step(M, Q))
    with compilations() as second:
        check_step(step(M, Q))
    assert first
    assert not second


def test_a_precompiled_program_never_calls_the_host_and_gives_the_same():
    program = training_step(precompile=True).lower(M, Q)
    assert CALLBACK not in program.as_text()
    check_step(program.compile()(M, Q))


def test_precompiling_works_outside_jit_too():
    solve(LCP(M[0], Q[0]), precompile=True)
    with compilations() as seen:
        assert solve(LCP(M[3], Q[3]), precompile=True).status == jaxcp.Status.INFEASIBLE
    assert not [name for name in seen if "stage" in name]


def test_exports_and_programs_for_a_cache_that_rejects_callbacks_hold_everything(monkeypatch):
    assert CALLBACK in training_step().lower(M, Q).as_text()
    assert CALLBACK not in jax.export.export(training_step())(M, Q).mlir_module()
    monkeypatch.setattr(target, "CACHE_HOLDS_CALLBACKS", False)
    assert CALLBACK not in training_step().lower(M, Q).as_text()


@pytest.mark.parametrize("count", [1, 16])
def test_a_loop_defers_only_if_a_turn_outweighs_a_call_to_the_host(count):
    def rollout(q):
        return jax.lax.map(lambda q: solve(LCP(M[1], q), jaxcp.PrincipalPivoting()).z, q)

    program = jax.jit(rollout).lower(np.ones((3, count, 2)))
    assert (CALLBACK in program.as_text()) == (count == 16)


def test_serialising_a_callback_names_the_remedy():
    with pytest.raises(TypeError, match="precompile=True"):
        pickle.dumps(host._Callback(print, ()))


def test_outside_jit_an_edit_compiles_only_f_and_its_jacobian_and_a_number_nothing():
    def root(f):
        solution = solve(MCP(f), z0=np.ones(3))
        assert solution.success
        return np.asarray(solution.z)

    root(lambda z: z**3 - 2.5)
    with compilations() as edited:
        np.testing.assert_allclose(root(lambda z: jnp.exp(z) - 2.5), np.log(2.5))
    with compilations() as renumbered:
        np.testing.assert_allclose(root(lambda z: jnp.exp(z) - 3.5), np.log(3.5))
    assert (len(edited), len(renumbered)) == (2, 0)


def test_a_deferred_function_may_close_over_a_random_key():
    def build(key):
        return MCP(lambda z: (z - 1) ** 2 - 1.01 - jax.random.uniform(key) / 100)

    key = jax.random.key(0)
    solution = jax.jit(lambda key: solve(build(key), z0=0.0))(key)
    np.testing.assert_allclose(solution.z, 1 + np.sqrt(1.01 + jax.random.uniform(key) / 100))
