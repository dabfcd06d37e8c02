"""`sweep`: trace one instance, then solve the chunks that are missing."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcp._problems.base import Problem
from jaxcp._solution import Solution
from jaxcp._sweep.chunk import ChunkSolver
from jaxcp._sweep.instance import complete_options, trace_instance
from jaxcp._sweep.params import Params
from jaxcp._sweep.progress import Meter, SweepProgress
from jaxcp._sweep.results import Results
from jaxcp._sweep.workers import core_count, run_all

_CHUNKS_PER_THREAD = 4


def sweep(
    build: Callable[..., Problem],
    *params: Any,
    chunk_size: int | None = None,
    output: Callable[[Solution], Any] | None = None,
    progress: bool | Callable[[SweepProgress], object] | None = None,
    warm_start: bool = False,
    **solve_options: Any,
) -> Any:
    """Solve `build(*row)` for each row of `params`, on every core or device, in bounded memory."""
    params_ = Params(params)
    options = complete_options(solve_options)
    instance = trace_instance(build, params_, output, options, warm_start)
    solver = ChunkSolver(instance, params_, chunk_size)
    results = Results(instance.results, params_.count)
    meter = Meter(progress)
    starts = {0: instance.start}

    def work(job: tuple[int, int]) -> None:
        first, stop = job
        start, parts = solver(first, stop, starts.pop(first) if solver.is_path else [])
        starts[stop] = start
        results.write(first, parts)
        meter.advance(stop - first, int(np.count_nonzero(parts[0])))

    threads = 1 if solver.is_path else max(2, core_count() // len(solver.devices))
    stride = solver.size
    if chunk_size is None and solver.is_loop and threads > 1 and len(solver.devices) == 1:
        stride = max(1, min(stride, params_.count // (_CHUNKS_PER_THREAD * threads)))
    jobs = [
        (i, min(i + stride, stop))
        for first, stop in results.gaps(0, params_.count)
        for i in range(first, stop, stride)
    ]
    solver.prepare()
    try:
        meter.begin(0, 0, params_.count)
        run_all(work, jobs, threads)
    finally:
        meter.close()
    return results.tree(params_.shape)
