"""How far a sweep has come, for a person who is watching or for a callback."""

import datetime
import math
import sys
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

_QUIET_SECONDS = 2.0
_SECONDS_BETWEEN_REDRAWS = 0.2
_SECONDS_BETWEEN_LOG_LINES = 30.0


class SweepProgress(NamedTuple):
    """What a `progress` function receives after each chunk. It prints as one line."""

    done: int
    """The instances finished, including those read from a checkpoint."""
    failed: int
    """Those of them that are not SOLVED."""
    total: int
    seconds_left: float
    """An estimate from the pace so far; NaN until there is one."""

    def __str__(self) -> str:
        share = f"{self.done * 100 // self.total}%" if self.total else "100%"
        line = f"{self.done:,} of {self.total:,} done ({share}), {self.failed:,} failed"
        if math.isnan(self.seconds_left):
            return line
        return f"{line}, {datetime.timedelta(seconds=math.ceil(self.seconds_left))} left"


class Meter:
    """Counts finished instances for all threads, and reports as `sweep`'s `progress` asks."""

    def __init__(self, progress: bool | Callable[[SweepProgress], object] | None) -> None:
        self._callback = progress if callable(progress) else None
        self._is_watched = _is_watched()
        self._is_shown = self._is_watched if progress is None else progress is True
        self._next_display = time.monotonic() + (_QUIET_SECONDS if progress is None else 0)
        self._lock = threading.Lock()
        self._line = ""

    def begin(self, total: int, done: int, failed: int) -> None:
        self._began, self._resumed, self._has_started = time.monotonic(), done, False
        self._state = SweepProgress(done, failed, total, math.nan if done < total else 0.0)
        if done:
            self._report()

    def start_clock(self) -> None:
        """Leave the time that compilation took out of the pace."""
        if not self._has_started:
            self._began, self._has_started = time.monotonic(), True

    def advance(self, done: int, failed: int) -> None:
        with self._lock:
            done, total = self._state.done + done, self._state.total
            pace = (time.monotonic() - self._began) / max(done - self._resumed, 1)
            self._state = SweepProgress(
                done, self._state.failed + failed, total, pace * (total - done)
            )
            self._report()

    def close(self) -> None:
        """Leave the last state on the screen, if any was shown."""
        if self._line:
            if self._line != self._describe():
                self._display()
            if self._is_watched:
                print(file=sys.stderr)

    def _report(self) -> None:
        if self._callback is not None:
            self._callback(self._state)
        elif self._is_shown and time.monotonic() >= self._next_display:
            self._display()

    def _describe(self) -> str:
        return f"sweep: {self._state}"

    def _display(self) -> None:
        width, self._line = len(self._line), self._describe()
        text = f"\r{self._line:{width}}" if self._is_watched else f"{self._line}\n"
        print(text, end="", file=sys.stderr, flush=True)
        pause = _SECONDS_BETWEEN_REDRAWS if self._is_watched else _SECONDS_BETWEEN_LOG_LINES
        self._next_display = time.monotonic() + pause


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell."""
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
