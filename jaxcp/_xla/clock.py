"""Lets a running program ask the host whether its time is up, or Ctrl-C was pressed."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcp._xla.host import call_host, interruptible, look_up, registered

Loop = TypeVar("Loop", bound=Any)

_SECONDS_BETWEEN_QUERIES = 0.02


class _Clock:
    def __init__(self, seconds: float | None) -> None:
        self.deadline = math.inf if seconds is None else time.monotonic() + seconds
        self.last_step, self.last_time = math.inf, 0.0

    def allowance(self, step: int) -> int:
        """How many steps to take before the next query, from the speed of the last ones."""
        now = time.monotonic()
        taken, elapsed = max(step - self.last_step, 0), max(now - self.last_time, 1e-9)
        self.last_step, self.last_time = step, now
        return max(1, int(taken * min(_SECONDS_BETWEEN_QUERIES / elapsed, 16)))


@contextlib.contextmanager
def running(seconds: float | None) -> Iterator[np.int32]:
    """The handle of a clock, which runs out after `seconds` or when the block is left."""
    with interruptible(), registered(_Clock(seconds)) as clock:
        yield clock


def out_of_time(clock: Any) -> bool:
    """On the host. Without a clock, time never runs out."""
    if clock is None:
        return False
    found = look_up(np.ravel(clock)[0])
    return found is None or time.monotonic() >= found.deadline


def wait_for(result: Array, clock: Any) -> None:
    """Block until the result is ready. Ctrl-C ends the program too, and not only the wait."""
    try:
        result.block_until_ready()
    except KeyboardInterrupt:
        if clock is not None:
            look_up(np.ravel(clock)[0]).deadline = -math.inf
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                result.block_until_ready()
        raise


def timed_loop(
    is_running: Callable[[Loop], Array],
    advance: Callable[[Loop, Array], Loop],
    loop: Loop,
    max_steps: Array,
    clock: Array | None,
) -> Loop:
    """A `while_loop` that also ends when `loop.steps` reaches `max_steps` or the clock runs out.

    `advance` also gets the count of steps that it must not pass.
    """

    def run_until(last: Array, loop: Loop) -> Loop:
        return lax.while_loop(
            lambda loop: is_running(loop) & (loop.steps < last),
            lambda loop: advance(loop, last),
            loop,
        )

    def query_and_run(state: tuple[Loop, Array]) -> tuple[Loop, Array]:
        loop = state[0]
        allowed = jnp.minimum(_query(clock, loop.steps), max_steps - loop.steps)
        return run_until(loop.steps + allowed, loop), allowed > 0

    if clock is None:
        return run_until(max_steps, loop)
    start = loop, jnp.array(True)
    return lax.while_loop(lambda state: state[1] & is_running(state[0]), query_and_run, start)[0]


@custom_vmap
def _query(clock: Array, step: Array) -> Array:
    def allowance(clock: np.ndarray, step: np.ndarray) -> int:
        found = look_up(clock)
        return 0 if out_of_time(clock) else found.allowance(int(step))

    return call_host(allowance, step, clock, step)


@_query.def_vmap
def _query_once(size: int, batched: list[bool], clock: Array, step: Array) -> tuple[Array, bool]:
    return _query(clock.max(), step.max()), False
