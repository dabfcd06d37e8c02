"""What a status means, and what is left to try after the way in which `solve` was called."""

from typing import NamedTuple

import numpy as np

from jaxcp._base.status import Status

CAUSES: dict[int, str] = {
    Status.SOLVED: "the conditions hold at z to the tolerance.",
    Status.INFEASIBLE: (
        "no z within the bounds gives f the signs it needs, and `certificate` proves it. Change "
        "the model or its data: no other method or start can help."
    ),
    Status.STATIONARY: (
        "z minimises the violation locally but is no solution. There may be none, or another z0 "
        "may lead to one."
    ),
    Status.MAX_STEPS: "the solve was cut short, and z is the best point seen.",
    Status.STALLED: (
        "no step made progress, and z is the best point seen. If the residual is large, there may "
        "be no solution: check the signs of f, or try another z0."
    ),
    Status.INVALID_INPUT: (
        "the data hold NaN or infinity, or a lower bound is above its upper bound."
    ),
}

_REPORTED: dict[int, str] = {
    Status.INFEASIBLE: "names the rows or unknowns at fault",
    Status.INVALID_INPUT: "names the entry",
}


class Tried(NamedTuple):
    """The name of the solver, if one was named, and which limits were set."""

    solver: str | None = None
    tol: bool = False
    max_steps: bool = False
    time_limit: bool = False


def remedies(status: Status, tried: Tried, dtype: np.dtype) -> list[str]:
    """Sentences that advise only what has not been done."""
    advice = []
    if status == Status.MAX_STEPS:
        limits = [name for name in ("time_limit", "max_steps") if getattr(tried, name)]
        advice.append(f"Raise {' or '.join(limits or ['max_steps'])}, or continue with z0=z.")
    if status == Status.STALLED:
        # Setting tol is never advised: it would accept a point far out on a tail of f.
        cures = ["use float64 (with jax_enable_x64 on)"] if dtype.itemsize < 8 else []
        cures += ["loosen tol"] if tried.tol else []
        advice.append(
            "If the residual is small, either z is running away to where f only tends to zero, or "
            f"rounding is the limit{', in which case ' if cures else ''}{' or '.join(cures)}."
        )
    if tried.solver and status in (Status.MAX_STEPS, Status.STALLED, Status.STATIONARY):
        advice.append(f"Only {tried.solver} ran; the default solver tries several methods.")
    return advice


def pointer(status: Status) -> str:
    return f"jaxcp.report(problem, solution) {_REPORTED.get(status, 'shows the worst rows')}."
