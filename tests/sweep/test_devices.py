"""Several devices and several processes, which need fresh interpreters; and accelerators."""

import contextlib
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcp
from jaxcp._sweep.chunk import chunk_function
from jaxcp._sweep.instance import complete_options, trace_instance
from jaxcp._sweep.params import Params

HERE = Path(__file__).parent


def run_together(script, argument_lists, logs):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    paths = os.pathsep.join(map(str, [HERE.parent / "support", HERE.parents[1]]))
    environment |= {"PYTHONPATH": paths, "JAX_PLATFORMS": "cpu"}
    with contextlib.ExitStack() as stack:
        log = stack.enter_context((logs / "log").open("a+"))
        processes = []
        for arguments in argument_lists:
            command = [sys.executable, HERE / "scripts" / script, *map(str, arguments)]
            process = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        codes = [process.wait(timeout=600) for process in processes]
    assert not any(codes), (logs / "log").read_text()


@pytest.mark.slow
def test_four_host_devices(tmp_path):
    run_together("devices.py", [[]], tmp_path)


@pytest.mark.slow
def test_two_processes_on_loopback(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    run_together("hosts.py", [[port, number, tmp_path] for number in range(2)], tmp_path)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_chunk_lowers_for_accelerators(platform):
    data = [np.ones((8, 3, 3), np.float32), np.ones((8, 3), np.float32)]
    options = complete_options({"solver": jaxcp.PrincipalPivoting()})
    instance = trace_instance(jaxcp.LCP, Params(data).arguments, None, options, False)
    chunk = chunk_function(instance.program, None, tuple(jax.devices()[:1]))
    exported = jax.export.export(chunk, platforms=[platform])(instance.shared, None, 8, data)
    assert exported.out_avals[1].shape == (8, 3)
    assert "callback" not in exported.mlir_module()
