"""Run by test_devices.py as each of two processes. Arguments: a port, its number and a folder."""

import contextlib
import signal
import sys
import time
from pathlib import Path

import filelock
import jax
import numpy as np
import pytest
from oracles import lcp_residual, monotone_matrices

import jaxcp
from jaxcp._sweep import rounds, runner

address, me, folder = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2]), Path(sys.argv[3])
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(
    address, 2, me, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
runner.core_count = lambda: 2
rounds._SHARE_BYTES = 0  # so that even this small sweep takes several rounds

rng = np.random.default_rng(0)
Ms, qs = monotone_matrices(rng, 75, 3), rng.standard_normal((75, 3))
qs[40] = np.nan


def sweep(qs=qs, build=jaxcp.LCP, **options):
    solver = jaxcp.PrincipalPivoting()
    solution = jaxcp.sweep(build, Ms, qs, solver=solver, chunk_size=4, **options)
    assert np.flatnonzero(~solution.success).tolist() == [40]
    assert lcp_residual(Ms, qs, solution.z)[solution.success].max() < 1e-11


# A folder for each process shows who solved what.
reports = []
sweep(checkpoint=folder / str(me), progress=reports.append)
assert reports[-1][:3] == (75, 1, 75)
assert len(list((folder / str(me)).glob("*.npz"))) == [11, 8][me]


def fail_on_one(progress):
    if me == 1:
        raise KeyError("the cause")


with pytest.raises([RuntimeError, KeyError][me], match="the cause"):
    sweep(checkpoint=folder / "shared", progress=fail_on_one)
sweep(checkpoint=folder / "shared")

with pytest.raises(ValueError, match="processes 0 and 1 differ"):
    sweep(qs + me)

with pytest.raises(ValueError, match="only one was given a checkpoint"):
    sweep(checkpoint=[None, folder / "shared"][me])

with pytest.raises([RuntimeError, KeyError][me], match="the cause"):
    sweep(build=lambda M, q: fail_on_one(None) or jaxcp.LCP(M, q))

sweep(checkpoint=folder / ["0", "empty"][me])

with contextlib.ExitStack() as stack:
    if me == 0:
        stack.enter_context(filelock.FileLock(folder / "shared" / "sweep.lock"))
    with pytest.raises(jaxcp.CheckpointError, match="in use"):
        sweep(checkpoint=folder / "shared")


def interrupt_one(progress):
    reports.append(progress)
    if me == 1 and len(reports) == 1:
        signal.raise_signal(signal.SIGINT)
    time.sleep(1)


# The other stops within its share, which has 10 chunks.
reports, rounds._SHARE_BYTES = [], 2**25
signal.signal(signal.SIGINT, signal.default_int_handler)
with pytest.raises([RuntimeError, KeyboardInterrupt][me], match=["KeyboardInterrupt", None][me]):
    sweep(progress=interrupt_one)
assert len(reports) < 10

if me == 0:
    with jax.default_device(jax.local_devices()[0]):
        sweep(checkpoint=folder / "shared")
