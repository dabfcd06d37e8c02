"""Threads that keep every core busy. XLA releases the interpreter while a chunk runs."""

import contextvars
import threading
from collections.abc import Callable, Iterable
from concurrent import futures
from typing import TypeVar

from jaxcp._xla.host import interruptible

Job = TypeVar("Job")
_SECONDS_BETWEEN_WATCHES = 0.5


def run_all(
    work: Callable[[Job], None],
    jobs: Iterable[Job],
    threads: int,
    watch: Callable[[], None] | None = None,
) -> None:
    """Do the jobs, starting them in order. After an error or Ctrl-C, start no more and raise it.

    The calling thread is one of the `threads`, unless it has to call `watch` every so often.
    """
    remaining, lock, ended = iter(jobs), threading.Lock(), threading.Event()

    def serve() -> None:
        try:
            while not ended.is_set():
                with lock:
                    job = next(remaining, None)
                if job is None:
                    return
                with interruptible():
                    work(job)
        finally:
            ended.set()

    with futures.ThreadPoolExecutor(threads, "jaxcp-sweep") as pool:
        try:
            count = threads - (watch is None)
            helpers = [pool.submit(contextvars.copy_context().run, serve) for _ in range(count)]
            if watch is None:
                serve()
            else:
                while futures.wait(helpers, _SECONDS_BETWEEN_WATCHES).not_done:
                    watch()
        finally:
            ended.set()
    for helper in helpers:
        helper.result()
