"""Run a script in a fresh interpreter."""

import os
import subprocess
import sys
from pathlib import Path

TESTS = Path(__file__).parents[1]


def run_script(*arguments, timeout=240, **variables):
    """What it printed. A script that hangs is killed, and fails the test."""
    paths = os.pathsep.join(map(str, [TESTS / "support", TESTS.parent]))
    environment = os.environ | {"PYTHONPATH": paths, "JAX_PLATFORMS": "cpu"} | variables
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=environment, timeout=timeout, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
