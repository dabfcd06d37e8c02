"""Other solvers, each in its fastest form. A function here returns None if its peer is absent."""

import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from harness import optional


@cache
def quantecon_batch():
    """Lemke's method in a parallel loop, with its work arrays reused."""
    if not (optimize := optional("quantecon.optimize")):
        return None
    import numba

    lemke, blocks = optimize.lcp_lemke, 8 * numba.get_num_threads()

    @numba.njit(parallel=True)
    def run(M, q):
        count, n = q.shape
        z = np.empty((count, n))
        for block in numba.prange(blocks):
            tableau, basis, covering = np.empty((n, 2 * n + 2)), np.empty(n, np.int_), np.ones(n)
            for k in range(block * count // blocks, (block + 1) * count // blocks):
                lemke(M[k % len(M)], q[k], covering, tableau=tableau, basis=basis, z=z[k])
        return z

    return run


def qpax_layer():
    if not (qpax := optional("qpax")):
        return None

    def layer(M, q):
        n = len(q)
        none, sign = (jnp.zeros((0, n)), jnp.zeros(0)), (-jnp.eye(n), jnp.zeros(n))
        # Asked for 1e-8, qpax never stops early and is three times slower.
        return qpax.solve_qp_primal(M, q, *none, *sign, solver_tol=1e-6)

    return layer


def optimistix_newton(f, start):
    if not (optimistix := optional("optimistix")):
        return None

    def residual(z, cost):
        value = f(z, cost)
        return jnp.sqrt(z * z + value * value) - z - value

    def run(cost):
        newton, inside = optimistix.Newton(rtol=1e-4, atol=1e-4), {"lower": 1e-12}
        return optimistix.root_find(residual, newton, start, cost, inside, throw=False).value

    return jax.jit(jax.vmap(run))


def daqp_solver():
    if not (daqp := optional("daqp")):
        return None

    def run(M, q):
        n = len(q)
        bounds = np.full(n, 1e30), np.zeros(n), np.zeros(n, np.intc)
        return daqp.solve(M, q, np.zeros((0, n)), *bounds, primal_tol=1e-10)[0]

    return run


_SICONOS = """
import statistics, sys, time, numpy as np, siconos.numerics as sn
data, method, times = np.load(sys.argv[1]), getattr(sn, "SICONOS_LCP_" + sys.argv[2]), []
problem = sn.LCP(data["M"], data["q"])
for _ in range(9):
    options, (z, w) = sn.SolverOptions(method), np.zeros((2, len(data["q"])))
    options.dparam[sn.SICONOS_DPARAM_TOL] = 1e-10
    began = time.perf_counter()
    sn.linearComplementarity_driver(problem, z, w, options)
    times.append(time.perf_counter() - began)
np.savez(sys.argv[1], z=z, seconds=statistics.median(times))
"""


def siconos_timed(M, q, method):
    """The median time and the answer. Debian's package serves the system's Python alone."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "problem.npz"
        np.savez(path, M=M, q=q)
        for python in sys.executable, "/usr/bin/python3":
            command = [python, "-c", _SICONOS, path, method]
            if (
                Path(python).exists()
                and not subprocess.run(command, capture_output=True).returncode
            ):
                with np.load(path) as result:
                    return float(result["seconds"]), result["z"]
    print("siconos is not installed: skipped")
    return None
