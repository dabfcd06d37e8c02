"""Run by test_devices.py as each of two processes. Arguments: a port, its number and a folder."""

import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from oracles import lcp_residual, monotone_matrices

import jaxcp
from jaxcp._sweep import hosts

address, me, folder = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2]), Path(sys.argv[3])
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(
    address, 2, me, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
hosts._SHARE_BYTES = 0  # so that even this small sweep takes several rounds

rng = np.random.default_rng(0)
Ms, qs = monotone_matrices(rng, 75, 3), rng.standard_normal((75, 3))
qs[40] = np.nan


def sweep(qs=qs, **options):
    solver = jaxcp.PrincipalPivoting()
    solution = jaxcp.sweep(jaxcp.LCP, Ms, qs, solver=solver, chunk_size=4, **options)
    assert np.flatnonzero(~solution.success).tolist() == [40]
    assert lcp_residual(Ms, qs, solution.z)[solution.success].max() < 1e-11


# A folder for each process shows who solved what.
reports = []
sweep(checkpoint=folder / str(me), progress=reports.append)
assert reports[-1][:3] == (75, 1, 75)
assert len(list((folder / str(me)).glob("*.npz"))) == [11, 8][me]


def fail_on_one(progress):
    if me == 1:
        raise KeyError


with pytest.raises([RuntimeError, KeyError][me]):
    sweep(checkpoint=folder / "shared", progress=fail_on_one)
sweep(checkpoint=folder / "shared")

with pytest.raises(ValueError, match="processes 0 and 1 differ"):
    sweep(qs + me)

if me == 0:
    with jax.default_device(jax.local_devices()[0]):
        sweep(checkpoint=folder / "shared")
