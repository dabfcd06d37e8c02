"""`sweep`: check the call, trace one instance, and solve the chunks that are missing."""

import contextlib
import numbers
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxcp._base.solution import Solution
from jaxcp._problems.base import Problem
from jaxcp._sweep.audit import audit
from jaxcp._sweep.checkpoint import Checkpoint
from jaxcp._sweep.chunk import ChunkSolver
from jaxcp._sweep.hosts import Team, is_distributed
from jaxcp._sweep.identity import describe
from jaxcp._sweep.instance import can_share, complete_options, trace_instance
from jaxcp._sweep.lock import claimed, in_use
from jaxcp._sweep.params import Params
from jaxcp._sweep.progress import Meter, SweepProgress
from jaxcp._sweep.results import Results
from jaxcp._sweep.rounds import solve_in_rounds
from jaxcp._sweep.runner import Runner


def sweep(
    build: Callable[..., Problem],
    *params: Any,
    chunk_size: int | None = None,
    output: Callable[[Solution], Any] | None = None,
    progress: bool | Callable[[SweepProgress], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    warm_start: bool = False,
    **solve_options: Any,
) -> Any:
    """Solve `build(*row)` for each row of `params`, on every core, device and host.

    Problems are built and solved a chunk at a time, so only the results take memory in proportion
    to their number. A failed instance sets its own status and stops nothing. `sweep` runs on the
    host: inside `jit` or `grad`, use `jax.vmap` of `solve`.

    Args:
        build: A problem class, or a pure JAX function that returns a problem of any model.
        params: Arrays, memory-mapped arrays or pytrees with one leading axis, or a single `Grid`.
        chunk_size: The instances in one chunk. None chooses by their size and the device.
        output: A pure JAX function from one `Solution` to the pytree that is to be kept.
        progress: None shows a long run's progress on a terminal or in a notebook, True shows it
            always and False never. A function is given a `SweepProgress` after each chunk.
        checkpoint: A folder in which finished chunks are stored, and from which the same call
            resumes. The folder of another sweep, or one in use, raises `CheckpointError`.
        warm_start: Whether to follow a path: each solve starts from the last solution, and the
            first from `z0`. In a grid, each line along the last axis is a path.
        solve_options: The options of `solve`. `z0` is one start for all; or if it cannot be that,
            a start for each instance; or a function with the arguments of `build`.

    Returns:
        A `Solution`, or what `output` returns, of NumPy arrays with the leading axes of `params`.
    """
    with contextlib.ExitStack() as stack:
        team = stack.enter_context(Team(is_distributed() and not warm_start))
        _check_types(build, chunk_size, output, progress, checkpoint, warm_start)
        options, data = complete_options(solve_options), Params(params)
        if data.has_rows(options["z0"]) and not can_share(options["z0"], build, data.arguments):
            data.add_z0(options["z0"])
            options["z0"] = None
        instance = trace_instance(build, data.arguments, output, options, warm_start)
        data.require_aligned(instance.labels)
        solver = ChunkSolver(instance, data, None if chunk_size is None else int(chunk_size))
        results, store = Results(instance.results, data.count), None

        if team.size > 1 or checkpoint is not None:
            description = describe(data, instance, options, warm_start)
        if team.size > 1:
            team.require_same(description["id"], checkpoint is not None)
        if checkpoint is not None:
            folder = Path(checkpoint).expanduser()
            if stack.enter_context(claimed(folder, team)):
                store = Checkpoint(folder, description, results, instance.start)
            elif not (warm_start and is_distributed()):  # all follow a path, and one records it
                raise in_use(folder)
        if store is not None and not store.has_same_program:
            audit(store, solver, results, [each["name"] for each in description["results"]])

        meter = stack.enter_context(contextlib.closing(Meter(progress)))
        runner = Runner(solver, results, meter, store, instance.start)
        meter.begin(data.count, *results.tally(0, data.count))
        if team.size > 1:
            solve_in_rounds(team, runner, results, solver.size)
        else:
            runner.solve(0, data.count)
        if store is not None:
            store.snap_to_zero()
        return results.tree(data.shape)


def _check_types(
    build: Any, chunk_size: Any, output: Any, progress: Any, checkpoint: Any, warm_start: Any
) -> None:
    is_integer = isinstance(chunk_size, numbers.Integral) and not isinstance(chunk_size, bool)
    for name, value, is_right, expected in (
        ("build", build, callable(build), "a problem class or a function that returns a problem"),
        ("chunk_size", chunk_size, chunk_size is None or is_integer, "None or an integer"),
        ("output", output, output is None or callable(output), "None or a function"),
        (
            "progress",
            progress,
            isinstance(progress, bool | None) or callable(progress),
            "None, True, False or a function",
        ),
        ("checkpoint", checkpoint, isinstance(checkpoint, str | os.PathLike | None), "a folder"),
        ("warm_start", warm_start, isinstance(warm_start, bool), "True or False"),
    ):
        if not is_right:
            raise TypeError(f"{name} must be {expected}, but got {type(value).__name__}")
    if is_integer and chunk_size < 1:
        raise ValueError(f"chunk_size must be at least 1, but is {chunk_size}")
