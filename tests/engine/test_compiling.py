"""What is traced and compiled, and how often."""

import subprocess
import sys

import chex
import jax
import numpy as np
import pytest
from oracles import lcp_residual, monotone_matrices

import jaxcp
from jaxcp import LCP, solve

PIVOTING = jaxcp.PrincipalPivoting()


class TestWithAndWithoutJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_the_answer_and_the_tree_are_the_same(self):
        solution = self.variant(lambda q: solve(LCP(np.eye(2), q), PIVOTING))(np.array([-1.0, 1]))
        chex.assert_trees_all_equal(
            (solution.z, solution.f), (np.array([1.0, 0]), np.array([0.0, 1]))
        )
        chex.assert_shape([solution.status, solution.residual, solution.steps], ())


@pytest.mark.parametrize("precompile", [False, True])
def test_a_training_step_traces_a_method_at_most_once(monkeypatch, precompile):
    traced, methods = [], [jaxcp.PrincipalPivoting, jaxcp.Lemke, jaxcp.InteriorPoint]
    for method in methods:

        def counted(solver, *arguments, run=method._run):
            traced.append(type(solver))
            return run(solver, *arguments)

        monkeypatch.setattr(method, "_run", counted)
    layer = jax.vmap(lambda *data: solve(LCP(*data), precompile=precompile).z)
    n = 7 + precompile
    jax.jit(jax.grad(lambda *data: layer(*data).sum())).lower(np.ones((5, n, n)), np.ones((5, n)))
    assert len(traced) == len(set(traced)) == (len(methods) if precompile else 1)


def test_the_batch_size_of_an_export_may_be_symbolic(rng):
    (size,) = jax.export.symbolic_shape("size")
    shapes = jax.ShapeDtypeStruct((size, 2, 2), float), jax.ShapeDtypeStruct((size, 2), float)
    exported = jax.export.export(jax.jit(lambda M, q: solve(LCP(M, q), PIVOTING).z))(*shapes)
    for count in 1, 5:
        M, q = monotone_matrices(rng, count, 2), rng.standard_normal((count, 2))
        assert lcp_residual(M, q, exported.call(M, q)).max() < 1e-14


def test_a_second_process_finds_its_programs_in_the_persistent_cache(tmp_path):
    script = """
import sys, jax, numpy as np, jaxcp
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: print(event))
def first(q):
    problem = jaxcp.MCP(lambda z: z**3 + q)
    return jaxcp.solve(problem, jaxcp.ProjectedNewton(), z0=1.0, tol=1e-4).z
assert abs(jax.jit(jax.grad(first))(-8.0) + 1 / 12) < 1e-4
assert jaxcp.solve(jaxcp.LCP(1.0, -1.0)).success
"""
    command = [sys.executable, "-c", script, tmp_path]
    first, second = (subprocess.check_output(command, text=True) for _ in range(2))
    assert "cache_misses" in first
    assert "cache_hits" in second
    assert "cache_misses" not in second
