"""Checkpoints: interrupted, damaged, foreign and old."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp

HERE = Path(__file__).parent
PIVOTING = jaxcp.PrincipalPivoting()
DEMANDS = np.linspace(-1.0, 2.0, 22)


def market(slope=2.0, weights=(1.0, 3.0)):
    weights = np.array(weights)
    return lambda demand: jaxcp.LCP(slope * jnp.eye(2), -demand * weights)


def answers(demands=DEMANDS):
    return np.maximum(demands, 0)[:, None] * [0.5, 1.5]


def run(folder, build=None, demands=DEMANDS, **options):
    options = {"solver": PIVOTING, "chunk_size": 4, "checkpoint": folder} | options
    return jaxcp.sweep(build or market(), demands, **options)


def resume(folder, *arguments, **options):
    """The results, and how many of them the folder gave."""
    reports = []
    results = run(folder, *arguments, progress=reports.append, **options)
    return results, reports[0].done if not reports[0].seconds_left > 0 else 0


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def chunks(folder):
    return sorted(folder.glob("chunk-*.npz"))


def edit_manifest(folder, **fields):
    path = folder / "sweep.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


@pytest.fixture
def folder(tmp_path):
    """The checkpoint of a finished sweep."""
    run(tmp_path / "new" / "folder")
    return tmp_path / "new" / "folder"


def test_a_finished_sweep_is_read_back_unchanged(folder):
    before = contents(folder)
    solution, stored = resume(folder)
    assert stored == 22
    assert solution.success.all()
    np.testing.assert_allclose(solution.z, answers())
    assert contents(folder) == before


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_process_is_resumed_by_another_but_a_live_one_is_not(tmp_path):
    script = """
import sys, threading, jax, test_checkpoint
jax.config.update("jax_enable_x64", True)
def stall(progress):
    if progress.done >= 8:
        print("halfway", flush=True)
        threading.Event().wait()
test_checkpoint.run(sys.argv[1], progress=stall)
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [HERE, HERE.parents[1]]))}
    command = [sys.executable, "-c", script, tmp_path]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"halfway\n"
            with pytest.raises(jaxcp.CheckpointError, match="in use by another run"):
                run(tmp_path)
        finally:
            process.kill()
    (tmp_path / f"chunk-000000000020-000000000022.npz.{'0' * 32}.tmp").write_bytes(b"PK")
    manifest = (tmp_path / "sweep.json").read_bytes()
    solution, stored = resume(tmp_path)
    assert stored >= 8
    np.testing.assert_allclose(solution.z, answers())
    assert (tmp_path / "sweep.json").read_bytes() == manifest
    assert not list(tmp_path.glob("*.tmp"))


def test_a_second_run_is_refused_and_the_first_goes_on(tmp_path):
    refusals = []

    def intrude(progress):
        with pytest.raises(jaxcp.CheckpointError, match="in use by another run") as refusal:
            run(tmp_path)
        refusals.append(refusal)

    np.testing.assert_allclose(run(tmp_path, progress=intrude).z, answers())
    assert len(refusals) == len(chunks(tmp_path)) == len(contents(tmp_path)) - 1 == 6


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_file_system_without_locks_resumes_a_killed_run(folder, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    chunks(folder)[-1].unlink()
    (folder / "sweep.lock").write_text("12345\nanother-host\n")
    solution, stored = resume(folder)
    assert stored == 20
    np.testing.assert_allclose(solution.z, answers())
    assert len(chunks(folder)) == len(contents(folder)) - 1 == 6


def test_ctrl_c_stops_the_run_and_any_chunk_size_resumes_it(tmp_path):
    demands, interrupts = np.linspace(-1.0, 2.0, 4000), [signal.SIGINT]

    def interrupt(progress):
        if progress.done >= 8 and interrupts:
            signal.raise_signal(interrupts.pop())

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path, None, demands, progress=interrupt)
    finally:
        signal.signal(signal.SIGINT, handler)
    solution, stored = resume(tmp_path, None, demands, chunk_size=999)
    assert 8 <= stored < 4000
    np.testing.assert_allclose(solution.z, answers(demands))


def test_a_full_disk_leaves_whole_chunks_only(tmp_path, monkeypatch):
    save, room = np.savez, [1, 1]

    def save_until_full(file, **arrays):
        try:
            room.pop()
        except IndexError:
            file.write(b"PK\3\4")
            raise OSError(errno.ENOSPC, "No space left on device") from None
        save(file, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", save_until_full)
        with pytest.raises(OSError, match="the same call resumes"):
            run(tmp_path)
    assert len(contents(tmp_path)) == 3
    solution, stored = resume(tmp_path)
    assert stored == 8
    np.testing.assert_allclose(solution.z, answers())


def test_damaged_chunks_are_computed_again(folder):
    paths = chunks(folder)
    paths[0].write_bytes(b"")
    paths[1].write_bytes(paths[1].read_bytes()[:-40])
    number = np.load(paths[3])["result_0"][1].tobytes()
    paths[3].write_bytes(paths[3].read_bytes().replace(number, number[::-1]))
    shutil.copy(paths[2], paths[4])
    solution, stored = resume(folder)
    assert stored == 6
    np.testing.assert_allclose(solution.z, answers())
    assert resume(folder)[1] == 22


def test_no_single_damaged_byte_changes_a_result(folder):
    path = chunks(folder)[3]
    intact = path.read_bytes()
    for place in range(0, len(intact), 41):
        path.write_bytes(intact[:place] + bytes([intact[place] ^ 16]) + intact[place + 1 :])
        np.testing.assert_allclose(run(folder).z, answers())


def test_chunks_stand_in_for_a_damaged_manifest(folder):
    (folder / "sweep.json").write_text('{"format": "jaxcp sw')
    with pytest.raises(jaxcp.CheckpointError, match="another sweep wrote chunk-"):
        run(folder, market(slope=3.0))
    assert resume(folder)[1] == 22
    assert json.loads((folder / "sweep.json").read_text())["version"] == 1


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"demands": DEMANDS[:-1]}, r"shape \(22,\), and not \(21,\)"),
        ({"demands": DEMANDS + 1e-15 * (np.arange(22) == 9)}, r"values of .* params\[0\]"),
        ({"build": market(slope=2.0 + 1e-15)}, "build, output or a number"),
        ({"build": market(weights=(1.0, 3.1))}, "an array that build"),
        ({"build": lambda d: market()(jnp.where(d > 5, 0, d))}, "build, output or a number"),
        ({"tol": 1e-3}, "tol=None, and not 0.001"),
        ({"z0": np.ones(2)}, "z0 differs"),
        ({"solver": jaxcp.ActiveSet()}, r"solver=PrincipalPivoting\(\), and not ActiveSet\(\)"),
        ({"output": lambda solution: solution.z}, r"results are \(.z: float64\[2\]"),
    ],
)
def test_another_sweep_is_refused_and_nothing_is_lost(folder, change, reason):
    before = contents(folder)
    with pytest.raises(jaxcp.CheckpointError, match=reason):
        run(folder, **change)
    assert contents(folder) == before


def test_a_change_inside_a_nonlinear_function_is_noticed(tmp_path):
    def sweep(power):
        def build(demand):
            return jaxcp.MCP(lambda z: z**power - demand)

        return run(tmp_path, build, z0=1.0, solver=jaxcp.ProjectedNewton())

    np.testing.assert_allclose(sweep(3).z, np.cbrt(np.maximum(DEMANDS, 0)), atol=1e-3)
    sweep(3)
    with pytest.raises(jaxcp.CheckpointError, match="build, output or a number"):
        sweep(5)


def test_a_change_inside_an_ncp_function_is_noticed(tmp_path):
    def ncp(a, b):
        return jaxcp.minimum(weight * a, b)

    def build(demand):
        scenarios = jaxcp.StochasticLCP(np.ones((1, 1)), jnp.array([[-demand], [1.0]]))
        return scenarios.expected_residual(ncp)

    weight, method = 0.2, jaxcp.FeasibleLevenbergMarquardt()
    np.testing.assert_allclose(run(tmp_path, build, np.array([2.0]), solver=method).z, 25 / 13)
    weight = 1.0
    with pytest.raises(jaxcp.CheckpointError, match="build, output or a number"):
        run(tmp_path, build, np.array([2.0]), solver=method)


def test_files_that_are_not_ours_are_left_alone(tmp_path, folder):
    (tmp_path / "sweep.json").write_text("[1, 2]")
    with pytest.raises(jaxcp.CheckpointError, match="not jaxcp's"):
        run(tmp_path)
    assert (tmp_path / "sweep.json").read_text() == "[1, 2]"
    (folder / "notes.tmp").write_text("mine")
    run(folder)
    assert (folder / "notes.tmp").read_text() == "mine"
    edit_manifest(folder, version=2)
    with pytest.raises(jaxcp.CheckpointError, match="format version 2"):
        run(folder)


def test_another_process_may_write_the_manifest_first(tmp_path, folder, monkeypatch):
    shared, read_bytes = tmp_path / "shared", Path.read_bytes
    manifest = (folder / "sweep.json").read_bytes()
    shared.mkdir()

    def read_a_moment_too_early(path):
        try:
            return read_bytes(path)
        finally:
            if path.parent == shared:
                path.write_bytes(manifest)

    monkeypatch.setattr(Path, "read_bytes", read_a_moment_too_early)
    np.testing.assert_allclose(run(shared).z, answers())


def test_a_path_resumes_on_its_branch(tmp_path):
    def build(q):
        return jaxcp.LCP(-1.0, q, upper=1.0)  # for q in [0, 1], both 0 and 1 are solutions

    options = {"warm_start": True, "solver": jaxcp.ActiveSet(), "z0": 1.0}
    qs = np.linspace(0.1, 0.9, 12)
    run(tmp_path, build, qs, **options)
    chunks(tmp_path)[1].unlink()
    path, stored = resume(tmp_path, build, qs, **options)
    assert stored == 8
    assert (path.z == 1).all()


def test_a_folder_of_format_version_1_opens_in_this_release(tmp_path):
    """The stored folder, which lacks two of its six chunks, must never be written anew."""
    folder = shutil.copytree(HERE.parent / "data" / "checkpoint-v1", tmp_path / "copy")
    before = contents(folder)
    with pytest.raises(jaxcp.CheckpointError, match=r"results for the instances \d+ to"):
        run(folder, market(slope=2.001))
    assert contents(folder) == before
    solution, stored = resume(folder)
    assert stored == 14
    assert solution.success.all()
    np.testing.assert_allclose(solution.z, answers())
    with pytest.raises(jaxcp.CheckpointError, match="build, output or a number"):
        run(folder, market(slope=2.001))
