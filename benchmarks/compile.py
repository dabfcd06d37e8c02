"""CPU seconds of the first call, each in a fresh process; and the cost of deferring once compiled.

python benchmarks/compile.py [NAME ... | eager | fallbacks] [--repeats K]
"""

import argparse
import json
import statistics
import subprocess
import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import layers
import numpy as np
from harness import describe_machine, optional, print_header, print_row, race

import jaxcp

N, COUNT = 14, 64


def cpu_seconds(work):
    began = time.process_time()
    result = jax.block_until_ready(work())
    return time.process_time() - began, result


def training_step(name):
    """To trace, to lower and to compile `jit(grad)` of a `vmap`."""
    layer, shapes = layers.LAYERS[name](N)
    data = [jax.ShapeDtypeStruct((COUNT, *shape), float) for shape in shapes]
    tracing, traced = cpu_seconds(lambda: jax.jit(layers.gradient(layer)).trace(data))
    lowering, lowered = cpu_seconds(traced.lower)
    return [tracing, lowering, cpu_seconds(lowered.compile)[0]]


def economy(goods=32):
    """Prices, outputs and incomes where sectors use each other's goods and households have CES
    tastes. The first price is fixed. `tax` lets a caller edit the equation of income."""
    rng = np.random.default_rng(0)
    inputs = rng.dirichlet(np.ones(2 * goods), goods)
    tastes, endowments = rng.dirichlet(np.ones(goods), goods), rng.uniform(0, 1, (goods, goods))

    def f(z, tax):
        prices, wages, outputs, incomes = jnp.split(z, 4)
        both = jnp.concatenate([prices, wages])
        costs = (inputs @ both**0.5) ** 2
        uses = outputs @ (inputs * (costs[:, None] / both[None, :]) ** 0.5)
        demands = (incomes / (tastes @ prices**-1.0)) @ tastes / prices**2
        markets = jnp.concatenate([outputs - demands, endowments.sum(axis=0)]) - uses
        return jnp.concatenate([markets, costs - prices, incomes - tax(endowments @ wages)])

    lower, upper = np.zeros(4 * goods), np.full(4 * goods, np.inf)
    lower[0] = upper[0] = 1
    return f, lower, upper


def eager_solve(spread):
    """To compile f and its Jacobian, to solve, and to solve again after an edit."""
    f, lower, upper = economy()
    start = np.geomspace(1 / spread, spread, len(lower))

    def solve(tax):
        solution = jaxcp.solve(jaxcp.MCP(partial(f, tax=tax), lower, upper), z0=start)
        solution.raise_for_status()

    def compile_both(g):
        return jax.jit(g)(start), jax.jit(jax.jacfwd(g))(start)

    return [
        cpu_seconds(lambda: compile_both(partial(f, tax=lambda x: x + 1e-3 * jnp.cos(x))))[0],
        cpu_seconds(lambda: solve(lambda x: x))[0],
        cpu_seconds(lambda: solve(lambda x: x - 1e-3 * jnp.sqrt(x)))[0],
    ]


def fallbacks():
    """Every instance is a bimatrix game, which the first method cannot solve."""
    A, B = np.random.default_rng(0).uniform(1, 2, (2, 512, 6, 6))
    M = jnp.asarray(np.block([[0 * A, A], [B, 0 * B]]))

    def solve(M, precompile):
        return jaxcp.solve(jaxcp.LCP(M, -jnp.ones(12)), precompile=precompile).z

    print_header("512 fallbacks, ms", "deferred", "precompiled", "ratio")
    batches = {"vmap": M[None], "scan of batches of 64": M.reshape(8, 64, 12, 12), "scan": M}
    for name, data in batches.items():
        steps = {x: partial(jax.lax.map, partial(solve, precompile=x)) for x in (False, True)}
        runs = {x: partial(jax.jit(step), data) for x, step in steps.items()}
        times, _ = race(runs)
        print_row(name, 1e3 * times[False], 1e3 * times[True], times[False] / times[True])


def in_fresh_processes(call, repeats):
    command = [sys.executable, __file__, "--child", json.dumps(call)]
    runs = [json.loads(subprocess.check_output(command)) for _ in range(repeats)]
    return list(map(statistics.median, zip(*runs, strict=True)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*layers.CLASSES, "eager", "fallbacks"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.child:
        jax.block_until_ready(jnp.ones(2) + 1)  # starts the back end
        function, argument = json.loads(options.child)
        print(json.dumps(globals()[function](argument)))
        return
    describe_machine("qpax")
    if classes := [name for name in options.names if name in layers.CLASSES]:
        print_header("training step, s", "trace", "lower", "compile", "all", "over qpax's")
        totals = {}
        for name in ["qpax"] * bool(optional("qpax")) + classes:
            times = in_fresh_processes(["training_step", name], options.repeats)
            totals[name] = sum(times)
            print_row(name, *times, sum(times), sum(times) / totals.get("qpax", np.nan))
    if "eager" in options.names:
        print_header("start", "f and its Jacobian, s", "first solve, ratio", "after an edit, ratio")
        for name, spread in ("near", 1.0), ("far", 100.0):
            both, first, edited = in_fresh_processes(["eager_solve", spread], options.repeats)
            print_row(name, both, first / both, edited / both)
    if "fallbacks" in options.names:
        fallbacks()


if __name__ == "__main__":
    main()
