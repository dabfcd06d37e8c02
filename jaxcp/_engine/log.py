"""The lines that `verbose=True` prints."""

import time

import numpy as np

from jaxcp._base.status import Status
from jaxcp._methods.base import Attempt, Solver


def announce(stage: Solver) -> float:
    """Name the method before it compiles and runs, and return the time."""
    print(f"{_name(stage):28}", end="", flush=True)
    return time.perf_counter()


def log_outcome(attempts: Attempt, began: float) -> None:
    """For a batch, the steps and the residual are the largest."""
    status = np.asarray(attempts.status)
    steps, residual = (
        np.max(np.asarray(x), initial=0) for x in (attempts.steps, attempts.residual)
    )
    counts = {each.name: np.count_nonzero(status == each) for each in Status}
    outcome = ", ".join(f"{n} {name}" if status.ndim else name for name, n in counts.items() if n)
    seconds = time.perf_counter() - began
    print(f"{steps:6} steps  residual {residual:.1e} {seconds:7.2f} s  {outcome}", flush=True)


def _name(stage: object) -> str:
    """That of the method at the heart of the stage, by which users know it."""
    for field in vars(stage).values():
        if isinstance(field, Solver):
            return _name(field)
    public = (kind for kind in type(stage).__mro__ if kind.__module__ == "jaxcp")
    kind = next((kind for kind in public if kind is not Solver), type(stage))
    return kind.__name__.lstrip("_")
