"""A host call that takes a whole batch at once, and divides it among the cores."""

import contextlib
import contextvars
import os
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.custom_batching import custom_vmap

from jaxcp._xla.host import call_numpy


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


# The chunks of a sweep make such calls at the same time, and must share the cores.
_cores = threading.Semaphore(core_count())
_ended: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("ended")

# NumPy releases the interpreter in every operation. For small arrays the switch takes longer than
# the operation, and two threads are slower than one. So they take turns, except `in_parallel`.
_SMALL = 10**6  # numbers in an instance
_turn = threading.Lock()
_has_turn = contextvars.ContextVar("has_turn", default=False)


def call_numpy_in_threads(
    function: Callable[[Any], Any], most_threads: Callable[[Any], int], like: Any, argument: Any
) -> Any:
    """`call_numpy`, except that under `vmap` one call runs all instances, in several threads.

    `most_threads` gets the first instance's argument.
    """
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)
    call = custom_vmap(partial(call_numpy, function, types))

    @call.def_vmap
    def call_once(size: int, batched: list[Any], argument: Any) -> tuple[Any, Any]:
        each = partial(_map, function, most_threads, size, tuple(jax.tree.leaves(batched)))
        stacked = jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype), types)
        return call_numpy(each, stacked, argument), jax.tree.map(lambda _: True, types)

    return call(argument)


@contextlib.contextmanager
def in_parallel() -> Iterator[None]:
    """For a long call of compiled code, during which other instances may run."""
    if not _has_turn.get():
        yield
        return
    _turn.release()
    try:
        yield
    finally:
        _turn.acquire()


def is_cancelled() -> bool:
    """Whether this thread's result is no longer wanted, after Ctrl-C or another's error."""
    return (ended := _ended.get(None)) is not None and ended.is_set()


def _map(
    function: Callable[[Any], Any],
    most_threads: Callable[[Any], int],
    size: int,
    batched: tuple[bool, ...],
    argument: Any,
) -> Any:
    (leaves, structure), ended = jax.tree.flatten(argument), threading.Event()
    pairs = list(zip(leaves, batched, strict=True))
    instances = [
        jax.tree.unflatten(structure, [x[i] if own else x for x, own in pairs]) for i in range(size)
    ]

    is_small = sum(x.size for x in jax.tree.leaves(instances[0])) <= _SMALL

    def run(instance: Any) -> Any:
        with _cores, _turn if is_small else contextlib.nullcontext(), np.errstate(all="ignore"):
            _has_turn.set(is_small)
            return function(instance)

    threads = min(core_count(), most_threads(instances[0]))
    with futures.ThreadPoolExecutor(threads, "jaxcp", _ended.set, (ended,)) as pool:
        try:
            results = list(pool.map(run, instances))
        finally:
            ended.set()
    return jax.tree.map(lambda *each: np.stack(each), *results)
