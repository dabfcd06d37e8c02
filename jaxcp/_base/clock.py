"""Lets a running program ask the host whether it should stop."""

import contextlib
import itertools
import math
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

_deadlines: dict[int, float] = {}
_numbers = itertools.count(1)


@contextlib.contextmanager
def running(seconds: float | None) -> Iterator[np.int32]:
    """A clock, as a number that a program can carry. It also runs out when the block is left, so
    that Ctrl-C stops the program and not only the wait for it."""
    clock = next(_numbers) % 2**31
    _deadlines[clock] = math.inf if seconds is None else time.monotonic() + seconds
    try:
        yield np.int32(clock)
    finally:
        del _deadlines[clock]


def out_of_time(clock: Any) -> bool:
    """On the host. Without a clock, time never runs out."""
    return clock is not None and time.monotonic() >= _deadlines.get(int(clock), -math.inf)


def has_time(clock: Array, step: Array) -> Array:
    """The same inside a loop. Passing the step keeps the compiler from asking only once."""

    def ask(clock: Any, step: Any) -> np.ndarray:
        return np.full(np.shape(step), not out_of_time(np.ravel(clock)[0]))

    answer = jax.ShapeDtypeStruct((), bool)
    return jax.pure_callback(ask, answer, clock, step, vmap_method="broadcast_all")
