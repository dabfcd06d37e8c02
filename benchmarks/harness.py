"""What the benchmarks share: timing in turns, the description of the machine, and tables."""

import importlib
import importlib.metadata
import os
import platform
import statistics
import time
from pathlib import Path

import jax


def optional(name):
    """A peer's module, or None after saying that it is skipped."""
    try:
        return importlib.import_module(name)
    except ImportError:
        print(f"{name} is not installed: skipped")
        return None


def seconds(work):
    """The wall time of one call, and its result."""
    began = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - began, result


def race(contenders, repeats=7, streak=1):
    """The median time and the result of each function, after one call to compile or warm it.

    The contenders take turns, so that a drift in the machine's speed reaches all alike. A turn
    is `streak` calls: threads spin on after a peer returns, and slow a short call that follows it.
    """
    results = {name: seconds(work)[1] for name, work in contenders.items()}
    times = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, work in contenders.items():
            times[name] += [seconds(work)[0] for _ in range(streak)]
    return {name: statistics.median(each) for name, each in times.items()}, results


def describe_machine(*packages):
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    print(f"{models[0] if models else platform.processor()}, {os.cpu_count()} cores")
    print("devices:", ", ".join(device.device_kind for device in jax.local_devices()))
    versions = [f"Python {platform.python_version()}"]
    for package in "jax", *packages:
        try:
            versions.append(f"{package} {importlib.metadata.version(package)}")
        except importlib.metadata.PackageNotFoundError:
            continue
    print(", ".join(versions), end="\n\n")


def print_header(*titles):
    print_row(*titles)
    print_row(*["---"] * len(titles))


def print_row(*cells):
    """One line of a Markdown table, with floats to three significant digits."""
    texts = [f"{float(f'{cell:.3g}'):,g}" if isinstance(cell, float) else cell for cell in cells]
    print("|", " | ".join(map(str, texts)), "|", flush=True)
