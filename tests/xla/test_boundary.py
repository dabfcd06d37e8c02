"""The boundary with the host: nothing hangs, leaks or loses the caller's settings."""

import sys
from pathlib import Path

import pytest
from processes import run_script

SCRIPT = Path(__file__).parent / "scripts" / "boundary.py"
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and signals")


@pytest.mark.slow
@pytest.mark.parametrize("machine", ["as_it_is", "one_core", "two_devices"])
def test_queued_steps_threads_scans_and_sweeps_finish(machine):
    run_script(SCRIPT, "queued", machine)


@pytest.mark.slow
def test_64_bit_mode_may_come_from_a_context():
    run_script(SCRIPT, "x64_by_context")


@on_linux
@pytest.mark.slow
def test_a_real_signal_raises_keyboard_interrupt_and_leaves_nothing_running():
    run_script(SCRIPT, "interrupted")


@on_linux
@pytest.mark.slow
def test_programs_that_are_no_longer_kept_free_their_memory():
    run_script(SCRIPT, "bounded_memory")


@pytest.mark.slow
def test_a_serialised_executable_holds_its_fallbacks():
    run_script(SCRIPT, "serialised")


@pytest.mark.slow
def test_a_solve_in_a_partly_manual_shard_map():
    run_script(SCRIPT, "partly_manual", "two_devices")
