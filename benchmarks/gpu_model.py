"""Compile for an H100 with no device, and count what a solve would launch, write and wait for.

python -m pip install jax-cuda13-plugin jax-cuda13-pjrt  # JAX's version; needs a CUDA 13 toolkit
python benchmarks/gpu_model.py [classes solves sharding]

Nothing here is timed on a GPU. Loops count as often as the slowest instance needs on the CPU.
"""

import argparse
import os

os.environ["JAX_PLATFORMS"] = "cpu"

import families
import hlo
import jax
import layers
import numpy as np
from harness import describe_machine, optional, print_header, print_row
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxcp
from jaxcp._xla.target import ACCELERATOR, target

COUNT = 4096
H100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "threads_per_core_limit": 2048,
    "core_count": 132,
    "fpus_per_core": 128,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 9 }",
}


def compiled(function, shapes, devices=1):
    """The program for a float32 batch that is divided among H100s, and the CPU seconds it took."""
    device = " ".join(f"{name}: {value}" for name, value in H100.items())
    config = f'gpu_device_info {{ {device} }} platform_name: "CUDA" runtime_version {{ major: 13 }}'
    config += " dnn_version_info { major: 9 minor: 12 }"
    shape = f"1x1x{devices}"
    topology = topologies.get_topology_desc("", "cuda", target_config=config, topology=shape)
    split = NamedSharding(Mesh(topology.devices, "batch"), PartitionSpec("batch"))
    data = [jax.ShapeDtypeStruct((COUNT, *shape), np.float32) for shape in shapes]
    jax.clear_caches()
    began = sum(os.times()[:4])  # ptxas runs in child processes
    program = jax.jit(function, in_shardings=split).lower(data).compile()
    return hlo.Program(program.as_text()), sum(os.times()[:4]) - began


def classes(names):
    """Solution and gradient at n = 16, with every fallback."""
    print_header("layer", "kernels", "loops", "compile, CPU s", "over qpax's")
    seconds = {}
    compiled(lambda data: data[0] + 1, [()])  # loads the compiler
    for name in names:
        layer, shapes = layers.LAYERS[name](16)
        program, seconds[name] = compiled(layers.gradient(layer), shapes)
        ratio = seconds[name] / seconds.get("qpax", np.nan)
        print_row(name, program.count("fusion"), program.count("while"), seconds[name], ratio)


def jaxcp_steps(M, q):
    with target(ACCELERATOR):
        solution = jaxcp.solve(jaxcp.LCP(M, q), jaxcp.BlockPivoting())
    assert solution.success.all(), "the model leaves out the fallbacks, so none may be needed"
    return solution.steps


def qpax_steps(M, q):
    qpax, n = optional("qpax"), q.shape[1]
    constraints = np.zeros((0, n)), np.zeros(0), -np.eye(n), np.zeros(n)
    return jax.jit(jax.vmap(lambda M, q: qpax.solve_qp(M, q, *constraints)[-1]))(M, q)


def solves(names, sizes):
    """A whole solve of 4,096 symmetric problems, each solver with its default tolerance."""
    print_header("n", "solver", "steps: median, most", "launches", "MB written", "host waits")
    for n in sizes:
        # A smaller sample at n = 256 keeps the CPU's part short.
        data = families.symmetric(np.random.default_rng(n), COUNT if n <= 64 else 128, n)
        data = [array.astype(np.float32) for array in data]
        for name, count_steps in ("LCP", jaxcp_steps), ("qpax", qpax_steps):
            if name in names:
                layer, shapes = layers.LAYERS[name](n)
                layer = layer if name == "LCP" else plain_qpax
                steps = np.asarray(count_steps(*data))
                program, _ = compiled(lambda data, layer=layer: jax.vmap(layer)(*data), shapes)
                launches, written, waits = program.cost(int(steps.max()))
                print_row(
                    n,
                    name,
                    f"{np.median(steps):.0f}, {steps.max()}",
                    launches,
                    written / 1e6,
                    waits,
                )


def plain_qpax(M, q):
    n = len(q)
    return optional("qpax").solve_qp(M, q, np.zeros((0, n)), np.zeros(0), -np.eye(n), np.zeros(n))[
        0
    ]


def sharding(names):
    """Solution and gradient on four devices."""
    print_header("layer", "exchanges between devices", "largest, bytes")
    for name in names:
        layer, shapes = layers.LAYERS[name](16)
        exchanges = compiled(layers.gradient(layer), shapes, devices=4)[0].exchanges()
        print_row(name, len(exchanges), max(exchanges, default=0))
        assert max(exchanges, default=0) < COUNT, "problem data cross devices"


def main():
    parts = {part.__name__: part for part in (classes, solves, sharding)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help="all by default")
    parser.add_argument("--layers", nargs="*", default=list(layers.CLASSES))
    parser.add_argument("--sizes", nargs="*", type=int, default=[16, 17, 64, 256])
    options = parser.parse_args()
    describe_machine("qpax", "jax-cuda13-plugin")
    for name in options.parts:
        print(f"\n{name}: {parts[name].__doc__}\n")
        sizes = {"sizes": options.sizes} if name == "solves" else {}
        parts[name](["qpax"] * bool(optional("qpax")) + options.layers, **sizes)


if __name__ == "__main__":
    main()
