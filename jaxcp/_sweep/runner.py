"""Solve the instances that a sweep still lacks, and hand each chunk to those who want it."""

import contextlib
import time
from collections.abc import Callable, Iterator

import numpy as np

from jaxcp._sweep.blas import one_blas_thread
from jaxcp._sweep.checkpoint import Checkpoint
from jaxcp._sweep.chunk import ChunkSolver
from jaxcp._sweep.progress import Meter
from jaxcp._sweep.results import Results
from jaxcp._sweep.workers import run_all
from jaxcp._xla.threads import core_count

_CHUNKS_PER_THREAD = 4
_SECONDS_PER_CHUNK = 0.5


class Runner:
    def __init__(
        self,
        solver: ChunkSolver,
        results: Results,
        meter: Meter,
        checkpoint: Checkpoint | None,
        start: list[np.ndarray],
    ) -> None:
        self._solver, self._results, self._meter = solver, results, meter
        self._checkpoint = checkpoint
        self._starts = {0: start} if checkpoint is None else checkpoint.starts
        self._shortest = min(solver.turn or 1, solver.size)
        self._stride = self._shortest if solver.is_elastic else solver.size
        is_parallel = not solver.is_path and len(results.done) > self._stride
        # A spare thread reads and writes one chunk while the cores or the devices work on others.
        busy = max(1, core_count() // len(solver.devices)) if solver.is_on_cpu else 1
        self._threads = busy + 1 if is_parallel else 1

    def solve(self, first: int, stop: int, watch: Callable[[], None] | None = None) -> None:
        """`watch` is called every so often, and may raise to stop the work."""
        gaps = list(self._results.gaps(first, stop))
        missing = sum(end - beginning for beginning, end in gaps)
        if missing:
            self._solver.prepare()
            self._meter.start_clock()
            threads = min(self._threads, -(-missing // self._stride))
            with one_blas_thread() if self._threads > 1 else contextlib.nullcontext():
                run_all(self._solve_chunk, self._chunks(gaps, missing), threads, watch)

    def receive(self, first: int, parts: list[np.ndarray]) -> None:
        """Record finished instances, some of which a checkpoint may have given already."""
        count, failed = len(parts[0]), int(np.count_nonzero(parts[0]))
        known, known_failed = self._results.tally(first, first + count)
        self._results.write(first, parts)
        self._meter.advance(count - known, failed - known_failed)

    def _chunks(self, gaps: list[tuple[int, int]], missing: int) -> Iterator[tuple[int, int]]:
        most = self._solver.size
        if self._solver.is_elastic and self._threads > 1:
            most = max(self._shortest, -(-missing // (_CHUNKS_PER_THREAD * self._threads)))
        for first, end in gaps:
            while first < end:
                stop = min(first + min(self._stride, most), end)
                yield first, stop
                first = stop

    def _solve_chunk(self, chunk: tuple[int, int]) -> None:
        (first, stop), solver, began = chunk, self._solver, time.perf_counter()
        start, parts = solver(first, stop, self._starts.pop(first) if solver.is_path else [])
        if solver.is_path:
            self._starts[stop] = start
        if solver.is_elastic:
            # Slow instances get short chunks, so that progress, Ctrl-C and checkpoints keep up.
            growth = min(_SECONDS_PER_CHUNK / max(time.perf_counter() - began, 1e-9), 8)
            self._stride = max(self._shortest, min(int((stop - first) * growth), solver.size))
        if self._checkpoint is not None:
            self._checkpoint.store(first, stop, [*parts, *start])
        self.receive(first, parts)
