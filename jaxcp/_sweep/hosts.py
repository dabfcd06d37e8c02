"""Keep the processes of `jax.distributed` in step, whatever happens to one of them.

Each collective operation is an exchange of states, or directly follows one. So a process that fails
at any point knows that such an exchange comes next, and sends its error in it.
"""

import contextlib
import enum
import signal
import threading
import traceback
import uuid
from collections.abc import Iterator
from typing import Self

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxcp._sweep.chunk import chosen_device

_ANSWER_BYTES = 1024


class _State(enum.IntEnum):
    WAITING = 0
    BUSY = 1
    FAILED = 2


def is_distributed() -> bool:
    return jax.process_count() > 1 and chosen_device() is None


class Team:
    """The processes that share one sweep. An error that leaves its `with` block raises on all."""

    def __init__(self, is_shared: bool) -> None:
        self.size = jax.process_count() if is_shared else 1
        self.token = uuid.uuid4().hex
        """Tells this run from any other. After `require_same`, all members have the same."""
        self._is_in_step = is_shared

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error is None:
            self.barrier()
        elif self._is_in_step:
            self._exchange_states(
                _State.FAILED, "".join(traceback.format_exception_only(error)).strip()
            )

    def require_same(self, identifier: str, has_checkpoint: bool) -> None:
        text = f"{identifier} {has_checkpoint:d} {self.token}"
        answers = [row.tobytes().decode().split() for row in self.gather(_encode(text))]
        for number, (other, stores, _) in enumerate(answers):
            if other != answers[0][0]:
                cause = "in their parameters, options, build function or versions"
            elif stores != answers[0][1]:
                cause = "in that only one was given a checkpoint"
            else:
                continue
            raise ValueError(
                f"every process must make the same call of sweep, but processes 0 and {number} "
                f"differ {cause}. To sweep on one process alone, call sweep inside "
                "jax.default_device(jax.local_devices()[0])."
            )
        self.token = answers[0][2]

    def gather(self, value: np.ndarray | np.generic) -> np.ndarray:
        """Every member's value, once all have come this far."""
        while True:
            with _interrupts_deferred():
                if not self._exchange_states(_State.WAITING):
                    return self._gather(value)

    def barrier(self) -> None:
        """Wait until all have come this far."""
        while self._is_in_step and self._exchange_states(_State.WAITING):
            pass

    def check(self) -> None:
        """Raise if another has failed. A member that is at work calls this every so often."""
        self._exchange_states(_State.BUSY)

    def _exchange_states(self, state: _State, cause: str = "") -> bool:
        """Whether any member is busy."""
        answer, text = np.zeros(_ANSWER_BYTES, np.uint8), _encode(cause)[: _ANSWER_BYTES - 1]
        answer[0], answer[1 : 1 + len(text)] = state, text
        with _interrupts_deferred():
            answers = self._gather(answer)
            for number in np.flatnonzero(answers[:, 0] == _State.FAILED):
                self._is_in_step = False
                if state != _State.FAILED:
                    cause = answers[number, 1:].tobytes().rstrip(b"\0").decode(errors="replace")
                    raise RuntimeError(f"the sweep stopped because process {number} raised {cause}")
        return bool((answers[:, 0] == _State.BUSY).any())

    def _gather(self, value: np.ndarray | np.generic) -> np.ndarray:
        self._is_in_step = False  # and stays so if this fails, as it does when a member has died
        values = np.asarray(multihost_utils.process_allgather(value))
        self._is_in_step = True
        return values


def _encode(text: str) -> np.ndarray:
    return np.frombuffer(text.encode(errors="replace"), np.uint8)


@contextlib.contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Hold Ctrl-C back, or nobody could tell whether the operation that it broke took place."""
    handler, caught = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: caught.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if caught:
            handler(*caught[0])
