"""Time the first call, each in a fresh process: a training step beside qpax's, and an eager solve.

python benchmarks/compile.py [NAME ...] [--repeats K]
"""

import argparse
import json
import statistics
import subprocess
import sys
import time

import jax
import layers
import numpy as np
from harness import describe_machine, optional, print_header, print_row

import jaxcp

N, COUNT = 14, 64


def training_step(name):
    """Seconds to trace, to lower and to compile `jit(grad)` of a `vmap`."""
    layer, shapes = layers.LAYERS[name](N)
    data = [jax.ShapeDtypeStruct((COUNT, *shape), float) for shape in shapes]
    times = [time.perf_counter()]
    traced = jax.jit(layers.gradient(layer)).trace(data)
    times.append(time.perf_counter())
    lowered = traced.lower()
    times.append(time.perf_counter())
    lowered.compile()
    return np.diff([*times, time.perf_counter()]).tolist()


def eager_solve(solvable):
    """Seconds for a market of ten firms and a price, which clears only if supply can grow."""
    costs = np.linspace(1, 3, 10)

    def market(z):
        output, price = z[:-1], z[-1:]
        supply = output.sum() if solvable else -1.0
        return jax.numpy.concatenate([costs + output**1.5 - price, supply - 20 / (1 + price)])

    began = time.perf_counter()
    assert jaxcp.solve(jaxcp.MCP(market), z0=np.ones(11)).success == solvable
    return [time.perf_counter() - began]


def in_fresh_processes(call, repeats):
    command = [sys.executable, __file__, "--child", json.dumps(call)]
    runs = [json.loads(subprocess.check_output(command)) for _ in range(repeats)]
    return list(map(statistics.median, zip(*runs, strict=True)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*layers.CLASSES, "eager"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        jax.config.update("jax_enable_x64", True)
        jax.block_until_ready(jax.numpy.ones(2) + 1)  # starts the back end
        function, argument = json.loads(options.child)
        print(json.dumps(globals()[function](argument)))
        return
    describe_machine("qpax")
    print_header("training step, s", "trace", "lower", "compile", "all", "over qpax's")
    totals = {}
    for name in ["qpax"] * bool(optional("qpax")) + [x for x in options.names if x != "eager"]:
        times = in_fresh_processes(["training_step", name], options.repeats)
        totals[name] = sum(times)
        print_row(name, *times, sum(times), sum(times) / totals.get("qpax", np.nan))
    for solvable in (True, False) if "eager" in options.names else ():
        (seconds,) = in_fresh_processes(["eager_solve", solvable], options.repeats)
        print(f"first eager MCP solve, {'solved' if solvable else 'failed'}: {seconds:.2f} s")


if __name__ == "__main__":
    main()
