"""`sweep` in one process. Most tests name a single solver, which compiles quickly."""

import contextlib
import io
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from oracles import lcp_residual, monotone_matrices

import jaxcp
from jaxcp import Status
from jaxcp._sweep import progress as progress_module

PIVOTING = jaxcp.PrincipalPivoting()
NEWTON = jaxcp.ProjectedNewton()


def problems(rng, count, dtype=np.float64):
    return monotone_matrices(rng, count, 3).astype(dtype), rng.normal(size=(count, 3)).astype(dtype)


def sweep_lcps(Ms, qs, **options):
    return jaxcp.sweep(jaxcp.LCP, Ms, qs, **{"solver": PIVOTING, "chunk_size": 8} | options)


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_the_simplest_call_keeps_order_and_summarises_failures(rng):
    Ms, qs = problems(rng, 20_001)
    qs[7, 0] = np.nan
    Ms[20_000], qs[20_000] = -np.eye(3), -1
    solution = jaxcp.sweep(jaxcp.LCP, Ms, qs)
    good = solution.success
    assert np.flatnonzero(~good).tolist() == [7, 20_000]
    assert lcp_residual(Ms[good], qs[good], solution.z[good]).max() < 1e-11
    assert solution.certificate[20_000].any()
    assert not solution.certificate[good].any()
    assert "1 INVALID_INPUT (at 7)" in solution.explain()
    assert "1 INFEASIBLE (at 20000)" in solution.explain()


@pytest.mark.parametrize("count", [0, 1, 8, 29])
def test_any_count_in_either_precision(rng, dtype, count):
    Ms, qs = problems(rng, count, dtype)
    solution = sweep_lcps(Ms, qs)
    assert (solution.z.shape, solution.z.dtype) == ((count, 3), dtype)
    assert solution.success.all()
    assert (lcp_residual(Ms, qs, solution.z) < 100 * np.finfo(dtype).eps).all()


def test_float64_data_warn_once_in_32_bit_mode(rng):
    Ms, qs = problems(rng, 29)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64") as caught:
        assert sweep_lcps(Ms, qs).z.dtype == np.float32
    assert len(caught) == 1
    with jax.enable_x64(False):
        assert sweep_lcps(Ms.tolist(), [[0, -0.5, 1]] * 29).success.all()


class OnDisk:
    """Like the arrays of h5py and Zarr: it gives rows, and must not be read whole."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.chunks = array, array.shape, array.dtype, (1,)
        self.longest_read = 0

    def __getitem__(self, rows):
        self.longest_read = max(self.longest_read, len(self.array[rows]))
        return self.array[rows]


def test_parameters_may_be_held_in_many_ways(rng, tmp_path):
    Ms, qs = problems(rng, 29)
    expected = sweep_lcps(Ms, qs).z
    np.save(tmp_path / "Ms.npy", Ms)
    lazy = OnDisk(Ms)
    mapped = np.load(tmp_path / "Ms.npy", mmap_mode="r")
    for held in mapped, lazy, jnp.asarray(Ms), np.asfortranarray(Ms), Ms.astype(">f8"):
        np.testing.assert_array_equal(sweep_lcps(held, qs).z, expected)
    assert lazy.longest_read == 8
    batch = jaxcp.sweep(lambda one: one, jaxcp.LCP(Ms, qs), solver=PIVOTING, chunk_size=8)
    np.testing.assert_array_equal(batch.z, expected)


def test_pytrees_random_keys_and_output():
    keys, scales = jax.random.split(jax.random.key(0), 11), np.arange(1.0, 12.0)

    def build(data):
        return jaxcp.LCP(data["scale"] * jnp.eye(2), jax.random.normal(data["key"], (2,)))

    kept = jaxcp.sweep(
        build,
        {"key": keys, "scale": scales},
        output=lambda solution: {"total": solution.z.sum(), "ok": solution.success},
        solver=PIVOTING,
        chunk_size=4,
    )
    qs = jax.vmap(lambda key: jax.random.normal(key, (2,)))(keys)
    np.testing.assert_allclose(kept["total"], np.maximum(-qs, 0).sum(axis=1) / scales)
    assert kept["ok"].all()


def test_nothing_is_compiled_twice_and_no_change_is_missed():
    settings = {"q": np.array([-1.0, 2.0]), "slope": 2.0}

    def build(t):
        return jaxcp.LCP(settings["slope"] * jnp.eye(2), t * settings["q"])

    def first_unknown(count):
        return jaxcp.sweep(build, np.arange(count, dtype=float), solver=PIVOTING).z[:, 0]

    with compilations() as seen:
        np.testing.assert_allclose(first_unknown(20_000), np.arange(20_000) / 2)
        assert len(seen) == 1
        settings["q"][0] = -3
        np.testing.assert_allclose(first_unknown(5), 3 * np.arange(5) / 2)
        assert len(seen) == 1
    settings["slope"] = 4.0
    np.testing.assert_allclose(first_unknown(5), 3 * np.arange(5) / 4)


def test_a_build_that_itself_solves_is_compiled_once():
    def build(q):
        return jaxcp.LCP(1.0, -jaxcp.solve(jaxcp.LCP(2.0, q), PIVOTING).z)

    jaxcp.sweep(build, np.ones(3), solver=PIVOTING, chunk_size=2)
    with compilations() as seen:
        solution = jaxcp.sweep(build, -np.ones(3), solver=PIVOTING, chunk_size=2)
    assert not seen
    assert (solution.z == 0.5).all()


def test_chunks_run_at_the_same_time(rng):
    meeting = threading.Barrier(2, timeout=60)

    class Meeting(OnDisk):
        def __getitem__(self, rows):
            meeting.wait()
            return self.array[rows]

    Ms, qs = problems(rng, 16)
    assert sweep_lcps(Meeting(Ms), qs).success.all()


@pytest.mark.skipif(not threadpoolctl.threadpool_info(), reason="needs a BLAS with a control")
def test_blas_has_one_thread_only_while_chunks_run(rng):
    blas, during = threadpoolctl.ThreadpoolController().select(user_api="blas"), set()

    def counts():
        return {library["num_threads"] for library in blas.info()}

    with blas.limit(limits=2):
        sweep_lcps(*problems(rng, 16), progress=lambda _: during.update(counts()))
        assert (during, counts()) == ({1}, {2})

    def counts_under_a_limit():
        with blas.limit(limits=3):
            return counts()

    with ThreadPoolExecutor(1) as other_thread:
        assert other_thread.submit(counts_under_a_limit).result() == {3}


def test_a_grid_gives_results_in_its_shape():
    grid = jaxcp.Grid(slope=[1.0, 2.0, 4.0], q=np.array([[-1.0, 1.0], [-2.0, -6.0]]))

    def build(q, slope):
        return jaxcp.LCP(slope * jnp.eye(2), q)

    solution = jaxcp.sweep(build, grid, solver=PIVOTING, chunk_size=4)
    assert solution.status.shape == grid.shape == (3, 2)
    expected = np.maximum(-grid["q"], 0) / np.array(grid["slope"])[:, None, None]
    np.testing.assert_allclose(solution.z, expected)
    again = jaxcp.sweep(build, grid, solver=PIVOTING, chunk_size=4, z0=solution.z)
    assert again.z.shape == (3, 2, 2)
    assert not again.steps.any()


def fold(tilt):
    """Three equilibria while |tilt| < 0.38; the outer two lie near -1 and 1."""
    return jaxcp.MCP(lambda z: {"x": z["x"] ** 3 - z["x"] - tilt}, lower=-5.0)


def real_roots(tilt):
    roots = np.roots([1, 0, -1, -tilt])
    return np.sort(roots[np.abs(roots.imag) < 1e-9].real)


def test_a_path_keeps_to_its_branch_across_chunks_and_failures():
    rising = np.linspace(-1, 0.3, 27)
    rising[20] = np.nan
    for tilts, start, branch in (rising, -1.0, 0), (-rising, 1.0, -1):
        path = jaxcp.sweep(fold, tilts, z0={"x": start}, warm_start=True, solver=NEWTON)
        assert path.status[20] == Status.INVALID_INPUT
        expected = [real_roots(tilt)[branch] for tilt in np.delete(tilts, 20)]
        np.testing.assert_allclose(np.delete(path.z["x"], 20), expected, atol=1e-9)


def test_each_line_of_a_grid_is_a_path_of_its_own():
    def build(line, q):
        return jaxcp.LCP(-1.0, q, upper=1.0)  # for q in [0, 1], both 0 and 1 are solutions

    grid = jaxcp.Grid(line=[0, 1], q=[0.5, -0.5, 0.3, 0.9])
    path = jaxcp.sweep(build, grid, warm_start=True, solver=jaxcp.Lemke(), chunk_size=3)
    np.testing.assert_array_equal(path.z[..., 0], [[0, 1, 1, 1]] * 2)


def test_a_start_for_each_instance():
    tilts, starts = np.zeros(3), np.array([-1.1, 0.1, 1.1])

    def build(tilt, start):
        return fold(tilt)

    found = jaxcp.sweep(build, tilts, starts, z0=lambda tilt, start: {"x": start}, solver=NEWTON)
    np.testing.assert_allclose(found.z["x"], [-1, 0, 1], atol=1e-9)


@pytest.mark.parametrize("chunk_size", [None, 150])
def test_nonlinear_problems_taken_in_lanes_keep_their_order(chunk_size):
    def cube_root(cube):
        return jaxcp.MCP(lambda z: z**3 - cube)

    cubes = np.linspace(1, 9, 1001)
    options = {"solver": NEWTON, "z0": 2.0, "chunk_size": chunk_size}
    np.testing.assert_allclose(jaxcp.sweep(cube_root, cubes, **options).z, np.cbrt(cubes))


def test_a_progress_function_sees_every_chunk(rng):
    Ms, qs = problems(rng, 29)
    qs[[3, 28]] = np.nan
    reports = []
    sweep_lcps(Ms, qs, progress=reports.append)
    assert len(reports) == 4
    assert reports[-1] == (29, 2, 29, 0.0)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("place", "progress", "is_long", "shown"),
    [
        ("terminal", None, True, True),
        ("notebook", None, True, True),
        ("terminal", None, False, False),
        ("terminal", False, True, False),
        ("log", None, True, False),
        ("log", True, False, True),
    ],
)
def test_progress_is_shown_to_those_who_watch(rng, monkeypatch, place, progress, is_long, shown):
    screen = Terminal() if place == "terminal" else io.StringIO()
    shell = types.SimpleNamespace(kernel=object()) if place == "notebook" else None
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(progress_module, "_QUIET_SECONDS", 0 if is_long else np.inf)
    Ms, qs = problems(rng, 29)
    qs[3] = np.nan
    sweep_lcps(Ms, qs, progress=progress)
    last = screen.getvalue().rstrip().rpartition("sweep: ")[2]
    assert last == ("29 of 29 done (100%), 1 failed, 0:00:00 left" if shown else "")


@pytest.mark.parametrize(
    ("params", "options", "error", "message"),
    [
        ((), {}, ValueError, "at least one array"),
        ((np.ones((4, 1, 1)), np.ones((5, 1))), {}, ValueError, r"params\[1\] has shape \(5, 1\)"),
        ((np.ones(4), 1.0), {}, ValueError, r"params\[1\] is a scalar"),
        ((np.ones(4), "q"), {}, TypeError, r"params\[1\]"),
        ((np.ones(4), jaxcp.Grid(q=[1.0])), {}, TypeError, "only parameter"),
        ((np.ones(4),) * 2, {"chunk_size": 0}, ValueError, "chunk_size"),
        ((np.ones(4),) * 2, {"chunk_size": 1e3}, TypeError, "chunk_size"),
        ((np.ones(4),) * 2, {"output": "z"}, TypeError, "output"),
        ((np.ones(4),) * 2, {"checkpoint": True}, TypeError, "checkpoint"),
        ((np.ones(4),) * 2, {"tolerance": 1}, TypeError, "'tolerance'.*tol"),
        ((np.ones(4),) * 2, {"warm_start": True, "z0": max}, TypeError, "start of the path"),
    ],
)
def test_wrong_calls_are_named(params, options, error, message):
    with pytest.raises(error, match=message):
        jaxcp.sweep(jaxcp.LCP, *params, **options)


def test_build_must_return_a_problem_and_nothing_may_be_traced():
    with pytest.raises(TypeError, match=r"build must return .* tuple"):
        jaxcp.sweep(lambda q: (1.0, q), np.ones(4))
    with pytest.raises(TypeError, match="vmap of solve"):
        jax.jit(lambda q: jaxcp.sweep(jaxcp.LCP, q, q))(np.ones(4))
    with pytest.raises(TypeError, match="vmap of solve"):
        jax.jit(lambda M: jaxcp.sweep(lambda q: jaxcp.LCP(M, q), np.ones(4), solver=PIVOTING))(1.0)
