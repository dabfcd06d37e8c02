"""The lines that `verbose=True` prints."""

import time

import numpy as np

from jaxcp._base.public import is_public
from jaxcp._base.status import Status
from jaxcp._methods.base import Attempt, Solver


class Log:
    def __init__(self, verbose: bool) -> None:
        self._verbose, self._began = verbose, 0.0

    def begin(self, method: Solver) -> None:
        """Name the method before it compiles and runs."""
        if self._verbose:
            print(f"{_name(method):28}", end="", flush=True)
            self._began = time.perf_counter()

    def end(self, attempts: Attempt) -> None:
        """For a batch, the steps and the residual are the largest."""
        if not self._verbose:
            return
        status = np.asarray(attempts.status)
        steps, residual = (
            np.max(np.asarray(x), initial=0) for x in (attempts.steps, attempts.residual)
        )
        counts = {each.name: np.count_nonzero(status == each) for each in Status}
        outcome = ", ".join(f"{n} {x}" if status.ndim else x for x, n in counts.items() if n)
        seconds = time.perf_counter() - self._began
        print(f"{steps:6} steps  residual {residual:.1e} {seconds:7.2f} s  {outcome}", flush=True)


def _name(stage: object) -> str:
    """That of the method at the heart of the stage, by which users know it."""
    for field in vars(stage).values():
        if isinstance(field, Solver):
            return _name(field)
    public = (kind for kind in type(stage).__mro__ if is_public(kind))
    kind = next((kind for kind in public if kind is not Solver), type(stage))
    return kind.__name__.lstrip("_")
