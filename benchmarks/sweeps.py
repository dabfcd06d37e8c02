"""`sweep` against `jit(vmap(solve))`, and its time and memory on millions of problems.

python benchmarks/sweeps.py [scale] [speed]
"""

import os
import resource
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from harness import describe_machine, print_header, print_row, race, seconds

import jaxcp

jax.config.update("jax_enable_x64", True)

BATCH_BYTES = 500 * 2**20
ORDER = 16
RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((2, ORDER, ORDER))
BASE, SLOPE = A @ A.T / ORDER + 0.1 * np.eye(ORDER), B @ B.T / ORDER
Q, DRIFT = RNG.standard_normal((2, ORDER))


def check(z, f):
    assert np.abs(np.minimum(z, f)).max() < 1e-9


def speed():
    print("Microseconds a problem")
    print_header("n", "jit(vmap(solve))", "sweep", "of NumPy arrays", "speed-up", "ceiling")
    for n in 8, 16, 32, 64:
        print_row(n, *compare(n))


def compare(n):
    count = BATCH_BYTES // (8 * n * n)
    factors = RNG.standard_normal((count, n, n))
    Ms, qs = factors @ factors.mT / n + 0.1 * np.eye(n), RNG.standard_normal((count, n))
    on_device = jnp.array(Ms), jnp.array(qs)
    batched = jax.jit(jax.vmap(lambda M, q: jaxcp.solve(jaxcp.LCP(M, q))))
    cores = os.cpu_count()

    def on_every_core():
        """What the machine's cores can do together: the whole batch on each, with no chunks."""
        with ThreadPoolExecutor(cores) as pool:
            runs = pool.map(lambda _: jax.block_until_ready(batched(*on_device)), range(cores))
            return list(runs)[-1]

    times, solutions = race(
        {
            "vmap": lambda: batched(*on_device),
            "sweep": lambda: jaxcp.sweep(jaxcp.LCP, *on_device),
            "numpy": lambda: jaxcp.sweep(jaxcp.LCP, Ms, qs),
            "ceiling": on_every_core,
        },
        repeats=9,
    )
    for solution in solutions.values():
        assert solution.success.all()
        check(solution.z, np.einsum("bij,bj->bi", Ms, solution.z) + qs)
    vmap, sweep, numpy, together = (1e6 * time / count for time in times.values())
    return vmap, sweep, numpy, vmap / sweep, cores * vmap / together


def scale():
    print(f"Problems of n = {ORDER}, each built from one number; compilation is not timed")
    print_header("problems", "kept", "seconds", "microseconds a problem", "peak memory (GB)")
    for count, kept in (2_000_000, "Solution"), (2_000_000, "summary"), (20_000_000, "summary"):
        sys.stdout.flush()
        # A process of its own has its own peak of memory.
        subprocess.run([sys.executable, __file__, "run", str(count), kept], check=True)
    print()


def build(t):
    return jaxcp.LCP(BASE + t * SLOPE, Q + t * DRIFT)


def summary(solution):
    return solution.success, solution.z.sum()


def run(count, kept):
    ts, output = np.linspace(0, 1, count), summary if kept == "summary" else None
    jaxcp.sweep(build, ts[:1], output=output)
    time, results = seconds(lambda: jaxcp.sweep(build, ts, output=output, progress=False))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # in bytes on macOS, else in KiB
    peak *= 1 if sys.platform == "darwin" else 1024
    if kept == "summary":
        assert results[0].all()
        check_totals(ts, results[1])
    else:
        assert results.success.all()
        t, z = ts[:, None], results.z
        check(z, z @ BASE.T + Q + t * (z @ SLOPE.T + DRIFT))
    print_row(f"{count:,}", kept, time, 1e6 * time / count, peak / 1e9)


def check_totals(ts, totals):
    """The solution is continuous in t, so every total must lie close to a coarse, checked path."""
    coarse = np.linspace(0, 1, 20_001)
    z = np.zeros((len(coarse), ORDER))
    M, q = BASE + coarse[:, None, None] * SLOPE, Q + coarse[:, None] * DRIFT
    for _ in range(20):
        free = z > np.einsum("bij,bj->bi", M, z) + q
        system = np.where(free[:, :, None], M, np.eye(ORDER))
        z = np.linalg.solve(system, np.where(free, -q, 0)[..., None])[..., 0]
    check(z, np.einsum("bij,bj->bi", M, z) + q)
    assert np.abs(totals - np.interp(ts, coarse, z.sum(axis=1))).max() < 1e-3


if __name__ == "__main__":
    if sys.argv[1:2] == ["run"]:
        run(int(sys.argv[2]), sys.argv[3])
    else:
        describe_machine()
        # A new process inherits its parent's peak of memory, so `scale` must come first.
        for part in scale, speed:
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part()
