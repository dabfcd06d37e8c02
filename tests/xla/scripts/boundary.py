"""Cases that need a process of their own: `python boundary.py CASE [one_core | two_devices]`."""

import dataclasses
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

if "one_core" in sys.argv and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from grids import laplacian
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from networks import market
from oracles import lcp_residual, monotone_matrices, natural_residual

import jaxcp
from jaxcp import LCP, MCP, solve
from jaxcp._forms.box import Box
from jaxcp._methods.base import IterativeSolver, halt_if

if "two_devices" in sys.argv:
    jax.config.update("jax_num_cpu_devices", 2)
rng = np.random.default_rng(0)


def hard_batch(count=64):
    """The first method solves none of the matrices with a zero diagonal."""
    M, q = monotone_matrices(rng, count, 4), rng.standard_normal((count, 4))
    M[::8], q[::8] = 1 - np.eye(4), -1
    return M, q


def in_threads(work):
    with ThreadPoolExecutor(8) as pool:
        return list(pool.map(work, range(8)))


def queued():
    jax.config.update("jax_enable_x64", True)
    M, q = hard_batch()
    other = jax.jit(lambda X: jnp.tanh(X @ X / 200))

    @jax.jit
    def step(q, X):
        solution = solve(LCP(M, q))
        return q + 0 * X[0, 0], other(X), solution.z

    def train(steps):
        data, X = q, jnp.ones((200, 200))
        for _ in range(steps):
            data, X, z = step(data, other(X))
        assert lcp_residual(M, q, z).max() < 1e-12

    train(100)
    in_threads(lambda _: train(20))
    _, z = jax.lax.scan(lambda _, data: (None, solve(LCP(*data)).z), None, (M, q))
    assert lcp_residual(M, q, z).max() < 1e-12
    assert lcp_residual(M, q, jaxcp.sweep(LCP, M, q, chunk_size=8).z).max() < 1e-12
    roots = in_threads(lambda k: solve(MCP(lambda z: z**3 - (k + 1.5)), z0=1.0).z)
    np.testing.assert_allclose(roots, np.cbrt(np.arange(8) + 1.5))

    M, q, lower, upper = market(2000).conditions()
    factored = jax.jit(lambda q: solve(LCP(M, q, lower, upper)).z)
    for z in in_threads(lambda _: np.asarray([factored(q) for _ in range(2)][-1])):
        assert natural_residual(z, M @ z + q, lower, upper).max() < 1e-8


def x64_by_context():
    grid = market()
    M, q, lower, upper = grid.conditions()

    def build(q):
        return LCP(M, q, lower, upper)

    def cost(q):
        return solve(build(q)).z[: len(grid.cost)] @ grid.cost

    with jax.enable_x64(True):
        best = grid.by_simplex()
        value, slopes = jax.jit(jax.value_and_grad(cost))(q)
        np.testing.assert_allclose([value, cost(q)], best.fun, rtol=1e-10)
        np.testing.assert_allclose(-np.asarray(slopes)[grid.prices], best.eqlin.marginals, 1e-7)
        assert jaxcp.sweep(build, np.stack([q] * 4), chunk_size=1).success.all()
        dense = hard_batch()
        assert lcp_residual(*dense, jax.jit(lambda *x: solve(LCP(*x)).z)(*dense)).max() < 1e-12


class State(NamedTuple):
    point: jax.Array
    halt: jax.Array


@dataclasses.dataclass(frozen=True)
class Creeping(IterativeSolver):
    """Takes hours to arrive, and never gives up."""

    _accepts = (Box,)

    def _step_cap(self, form):
        return 1

    def _init(self, form, start):
        return State(start, halt_if(False))

    def _step(self, form, state):
        return state._replace(point=state.point + 1e-12)


def interrupted():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    jax.config.update("jax_enable_x64", True)
    factored = market(8000).conditions()

    def endless():
        solve(LCP(np.eye(200), -np.ones(200)), Creeping(), max_steps=2**30)

    def repeated():
        while True:
            solve(LCP(*factored))

    solve(LCP(*factored))
    solve(LCP(np.eye(200), np.ones(200)), Creeping(), max_steps=2**30)
    for work in endless, repeated:
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            work()
        except KeyboardInterrupt:
            began = time.process_time()
            time.sleep(1)
            assert time.process_time() - began < 0.5, "something is still running"
        else:
            raise AssertionError("the solve was not interrupted")


def bounded_memory():
    def mappings():
        return len(Path("/proc/self/maps").read_text().splitlines())

    from jaxcp._xla import compiling

    compiling._program = compiling.functools.lru_cache(4)(compiling._program.__wrapped__)
    counts = []
    for power in range(2, 14):
        assert solve(MCP(lambda z, power=power: z**power - 1), z0=1.1).success
        counts.append(mappings())
    assert counts[-1] - counts[5] < 20, counts


def serialised():
    from jax.experimental import serialize_executable

    M, q = (x.astype(np.float32) for x in hard_batch())
    program = jax.jit(lambda M, q: solve(LCP(M, q)).z).lower(M, q).compile()
    stored = serialize_executable.serialize(program)
    z = serialize_executable.deserialize_and_load(*stored)(M, q)
    assert lcp_residual(M, q, z).max() < 1e-4


def partly_manual():
    jax.config.update("jax_enable_x64", True)
    mesh = jax.make_mesh((2, 1), ("batch", "model"), (AxisType.Auto,) * 2)
    split = PartitionSpec("batch")
    order = rng.permutation(441)
    M = sp.csr_array(laplacian(21))[order][:, order]
    sparse, dense = (rng.standard_normal((2, 441)),), hard_batch()
    assert LCP(M, sparse[0]).M.route.name == "FACTOR"
    for build, data in (lambda q: LCP(M, q), sparse), (LCP, dense):
        layer = jax.vmap(lambda *x, build=build: solve(build(*x)).z)
        mapped = jax.shard_map(
            layer, mesh=mesh, in_specs=split, out_specs=split, axis_names={"batch"}
        )
        z = jax.jit(mapped)(*jax.device_put(data, NamedSharding(mesh, split)))
        assert lcp_residual(*(M.toarray()[None], *data)[-2:], np.asarray(z)).max() < 1e-9


globals()[sys.argv[1]]()
