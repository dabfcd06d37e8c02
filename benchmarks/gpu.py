"""For a machine with a GPU: check the answers against the CPU's, and time jaxcp beside qpax.

python benchmarks/gpu.py [--count 4096] [--sizes 16 64 256] [--float64]

Without a GPU, JAXCP_TARGET=accelerator runs the same program on the CPU, which tests this script.
"""

import argparse
from functools import partial

import families
import jax
import jax.numpy as jnp
import numpy as np
import peers
from harness import describe_machine, print_header, print_row, race

import jaxcp
from jaxcp._xla.target import CPU, target


def statements(n, dtype):
    """A problem of each class, from the same data."""
    eye, zeros = np.eye(n, dtype=dtype), np.zeros(n, dtype)
    return {
        "LCP": jaxcp.LCP,
        "MCP": lambda M, q: jaxcp.MCP(lambda z: M @ z + q, lower=zeros),
        "AffineVI": lambda M, q: jaxcp.AffineVI(M, q, -eye, zeros),
        "ConeLCP": lambda M, q: jaxcp.ConeLCP(eye, zeros, M, q, eye),
        "ExtendedLCP": lambda M, q: jaxcp.ExtendedLCP(eye, zeros, M, q),
        "HorizontalLCP": lambda M, q: jaxcp.HorizontalLCP(M, eye, -q),
        "ExtendedHorizontalLCP": lambda M, q: jaxcp.ExtendedHorizontalLCP(eye, [M], q),
        "StochasticLCP": lambda M, q: jaxcp.StochasticLCP(M, jnp.stack([q, q])),
        "QP": lambda M, q: jaxcp.QP(M, q, -eye, zeros),
        "FrictionalContact": lambda M, q: jaxcp.FrictionalContact(M, q, zeros[::2] + 0.1),
    }


def with_gradient(layer):
    """For a layer that returns z and a status."""

    def loss(M, q):
        z, status = layer(M, q)
        return (z * z).sum(), (z, status)

    return jax.vmap(jax.grad(loss, (0, 1), has_aux=True))


def solved(state, M, q):
    solution = jaxcp.solve(state(M, q))
    return getattr(solution.z, "x", solution.z).reshape(-1), solution.status


def check(dtype):
    """Whether every class agrees with the CPU, on a batch with invalid and infeasible members."""
    print_header("class", "statuses that differ", "largest difference in z", "in the gradient")
    M, q = (x.astype(dtype) for x in families.nonsymmetric(np.random.default_rng(0), 64, 16))
    M[1], q[0], q[1], agrees = -np.abs(M[1]), np.nan, -1, True
    for name, state in statements(16, dtype).items():
        run = with_gradient(partial(solved, state))
        (_, dq), (z, status) = jax.device_get(run(M, q))
        with jax.default_device(jax.devices("cpu")[0]), target(CPU):
            (_, cpu_dq), (cpu_z, cpu_status) = jax.device_get(run(M, q))
        differing = int(np.sum((status == 0) != (cpu_status == 0)))
        gaps = [float(np.abs(a - b)[2:].max()) for a, b in ((z, cpu_z), (dq, cpu_dq))]
        print_row(name, differing, *gaps)
        agrees &= not differing and max(gaps) < 10 * np.finfo(dtype).eps ** 0.5
    return agrees


def time_batches(dtype, count, sizes):
    print_header("n", "work", "jaxcp, ms", "qpax, ms", "ratio", "unsolved (jaxcp)")
    layers = {"jaxcp": partial(solved, jaxcp.LCP)}
    if qpax := peers.qpax_layer():
        layers["qpax"] = lambda M, q: (qpax(M, q), 0)
    for n in sizes:
        data = [
            jnp.asarray(x, dtype) for x in families.symmetric(np.random.default_rng(n), count, n)
        ]
        for work, batched in ("solution", jax.vmap), ("with gradient", with_gradient):
            runs = {name: partial(jax.jit(batched(layer)), *data) for name, layer in layers.items()}
            times, results = race(runs, 5)
            ours, theirs = (1e3 * times.get(name, np.nan) for name in ("jaxcp", "qpax"))
            unsolved = int(np.count_nonzero(jax.tree.leaves(results["jaxcp"])[-1]))
            print_row(n, work, ours, theirs, theirs / ours, unsolved)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=4096)
    parser.add_argument("--sizes", type=int, nargs="*", default=[16, 64, 256])
    parser.add_argument("--float64", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.float64)
    jax.config.update("jax_default_matmul_precision", "highest")
    dtype = np.float64 if options.float64 else np.float32
    describe_machine("jaxcp", "qpax")
    agrees = check(dtype)
    print()
    time_batches(dtype, options.count, options.sizes)
    if not agrees:
        raise SystemExit("the answers differ from the CPU's: please report this table")


if __name__ == "__main__":
    main()
