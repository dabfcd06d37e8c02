"""Run by test_devices.py on four host devices, a number that is fixed once JAX has started."""

import jax
import jax.extend
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from oracles import lcp_residual, monotone_matrices

import jaxcp

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
Ms, qs = monotone_matrices(rng, 40, 3), rng.standard_normal((40, 3))
SPLIT = PartitionSpec("batch")
PIVOTING = jaxcp.PrincipalPivoting()


def check(z, Ms=Ms):
    assert lcp_residual(Ms, qs, z).max() < 1e-9


def keep(solution):
    return solution.z, np.arange(2.0) * solution.success


def sweep_uses_every_device():
    z, flags = jaxcp.sweep(jaxcp.LCP, Ms, qs, solver=PIVOTING, chunk_size=14, output=keep)
    check(z)
    assert (flags == [0, 1]).all()
    used = jax.extend.backend.get_backend().live_executables()
    assert max(len(program.local_devices()) for program in used) == 4


def sweep_of_slow_instances():
    check(jaxcp.sweep(jaxcp.LCP, Ms, qs, solver=jaxcp.ActiveSet(), chunk_size=15).z)


def sharded(kind):
    mesh = jax.make_mesh((4,), ("batch",), (kind,))
    return mesh, jax.device_put((Ms, qs), NamedSharding(mesh, SPLIT))


def solve(M, q):
    return jaxcp.solve(jaxcp.LCP(M, q), PIVOTING).z


def solve_nonlinear(M, q):
    problem = jaxcp.MCP(lambda z: M @ z + q)
    return jaxcp.solve(problem, jaxcp.SemismoothNewton(), z0=np.zeros(3)).z


def check_gradients(function, qs):
    """`function` solves for each q with one M, whose gradient is a sum over all devices."""

    def total(M, qs):
        z = function(M, qs)
        return z.sum(), z

    (dM, dq), z = jax.device_get(jax.jit(jax.grad(total, (0, 1), has_aux=True))(Ms[0], qs))
    check(z, Ms[0])
    np.testing.assert_allclose((dq @ Ms[0])[z > 0], -1)
    assert not dq[z == 0].any()
    np.testing.assert_allclose(dM, dq.T @ z)


def solve_on_sharded_arrays():
    for kind in AxisType.Auto, AxisType.Explicit:
        _, data = sharded(kind)
        z = solve(*data)
        check(z)
        assert [len(shard.data) for shard in z.addressable_shards] == [10] * 4
    check_gradients(solve, data[1])
    z = jax.jit(jax.vmap(solve))(*sharded(AxisType.Auto)[1])
    check(z)
    assert [len(shard.data) for shard in z.addressable_shards] == [10] * 4
    check(jaxcp.sweep(jaxcp.LCP, *data, solver=PIVOTING, chunk_size=14, output=keep)[0])


def solve_inside_shard_map():
    mesh, (_, qs) = sharded(AxisType.Auto)
    for function in solve, jax.vmap(solve_nonlinear, (None, 0)):
        specs = {"in_specs": (PartitionSpec(), SPLIT), "out_specs": SPLIT}
        check_gradients(jax.shard_map(function, mesh=mesh, **specs), qs)


def no_data_cross_devices():
    """Whether the arrays show their mesh, or only `in_shardings` does."""
    mesh, data = sharded(AxisType.Auto)
    split = NamedSharding(mesh, SPLIT)
    for function, inputs in (solve, (Ms, qs)), (solve_nonlinear, data):
        step = jax.grad(lambda *data, f=function: jax.vmap(f)(*data).sum(), 1)
        program = jax.jit(step, in_shardings=split).lower(*inputs).compile()
        assert "all-gather" not in program.as_text()
        dq = np.asarray(program(*inputs))
        assert dq.any()
        np.testing.assert_allclose(np.einsum("bij,bi->bj", Ms, dq)[dq != 0], -1)


if __name__ == "__main__":
    no_data_cross_devices()
    sweep_uses_every_device()
    sweep_of_slow_instances()
    solve_on_sharded_arrays()
    solve_inside_shard_map()
