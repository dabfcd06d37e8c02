"""Threads that keep every core busy. XLA releases the interpreter while a chunk runs."""

import contextvars
import os
import threading
from collections.abc import Callable, Iterable
from typing import TypeVar

Job = TypeVar("Job")


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_all(work: Callable[[Job], None], jobs: Iterable[Job], threads: int) -> None:
    """Do the jobs, starting them in order. After an error or Ctrl-C, start no more and raise it."""
    remaining, lock = iter(jobs), threading.Lock()
    errors: list[BaseException] = []

    def serve() -> None:
        try:
            while not errors:
                with lock:
                    job = next(remaining, None)
                if job is None:
                    return
                work(job)
        except BaseException as error:
            errors.append(error)

    helpers = [
        threading.Thread(target=contextvars.copy_context().run, args=(serve,), name="jaxcp-sweep")
        for _ in range(threads - 1)
    ]
    try:
        for helper in helpers:
            helper.start()
        serve()
    except BaseException as error:
        errors.append(error)
    for helper in helpers:
        if helper.is_alive():
            helper.join()
    if errors:
        raise errors[0]
