"""The host's whole work on an affine problem: a solution, or else a proof that there is none."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcp._base.clock import out_of_time
from jaxcp._linalg.direct import Refused, Triplets, factoriser
from jaxcp._methods.direct.interior import follow_paths
from jaxcp._methods.direct.landing import estimate_error, land, polish
from jaxcp._methods.direct.problem import ROUNDING, Candidate, HostBox

_PROMISING = 1e3  # times the goal: a backward error that may pass, and so outranks any residual


class Request(NamedTuple):
    entries: Triplets
    q: Any
    lower: Any
    upper: Any
    start: Any
    """A point to try landing from first, or None."""
    steps: Any
    """How many may be taken."""
    history: Any
    """Room for the residual after each of them, or None."""
    clock: Any


class Outcome(NamedTuple):
    z: Any
    has_landed: Any
    """Whether z is believed to solve the problem."""
    error: Any
    is_resolved: Any
    """With `error`, an `Estimate`."""
    certificate: Any
    """A vector that may prove infeasibility, or zeros."""
    steps: Any
    is_cut_short: Any
    history: Any


class _Budget:
    def __init__(self, request: Request) -> None:
        self.request, self.steps, self.is_spent = request, 0, False

    def spend(self, candidates: Iterator[Candidate]) -> Iterator[Candidate]:
        while True:
            self.is_spent = self.steps >= self.request.steps or out_of_time(self.request.clock)
            if self.is_spent or (candidate := next(candidates, None)) is None:
                return
            self.steps += 1
            yield candidate


def search(request: Request, *, goal: float, if_best: bool, certifies: bool) -> Outcome:
    """`goal` is the backward error to stop at. See `factoriser` for `if_best`."""
    zeros, budget = np.zeros_like(request.q), _Budget(request)
    history = None if request.history is None else request.history.copy()
    z = np.clip(zeros, request.lower, request.upper) if request.start is None else request.start
    has_landed, estimate, certificate = False, (np.inf, True), zeros
    if np.isfinite(request.q).all() and (request.lower <= request.upper).all():
        try:
            with factoriser(len(z), request.entries, if_best=if_best) as linear:
                box = HostBox(linear, request.q, request.lower, request.upper)
                best = _best_point(
                    box, z / box.scale, request.start is not None, goal, budget, history
                )
                z, has_landed = box.scale * best.z, best.error <= _PROMISING * goal
                if has_landed:
                    estimate = _estimate(box, best)
                elif certifies:
                    certificate = _least_violation(box, budget)
        except Refused:
            pass
    return Outcome(z, has_landed, *estimate, certificate, budget.steps, budget.is_spent, history)


def _best_point(
    box: HostBox,
    start: np.ndarray,
    is_warm: bool,
    goal: float,
    budget: _Budget,
    history: Any = None,
) -> Candidate:
    def candidates() -> Iterator[Candidate]:
        if is_warm:
            yield land(box, start, *box.pressed(start))
        yield from follow_paths(box)

    def rank(candidate: Candidate) -> tuple[float, float]:
        return min(candidate.error, _PROMISING * goal), candidate.distance

    best = box.assess(start)
    if best.error == 0:
        return best
    for candidate in budget.spend(candidates()):
        best = min(best, candidate, key=rank)
        if history is not None and budget.steps <= len(history):
            history[budget.steps - 1] = box.residual(box.project(candidate.z))
        if best.error <= goal:
            break
    if best.error < np.inf:
        return best
    at_lower, at_upper = box.pressed(best.z)
    snapped = np.where(at_lower, box.lower, np.where(at_upper, box.upper, box.project(best.z)))
    return best._replace(z=snapped)


def _estimate(box: HostBox, best: Candidate) -> tuple[float, bool]:
    error, is_resolved = estimate_error(box, best)
    # A large correction of a residual that is all rounding is noise, and says nothing.
    is_noise = best.error <= ROUNDING and error > 1e-7 * np.abs(box.scale * best.z).max()
    return error, is_resolved and not is_noise


def _least_violation(box: HostBox, budget: _Budget) -> np.ndarray:
    """The y of least norm that gives `Mz + q + y` the signs of a solution for some z in the box.

    Unless it is zero it is a Farkas certificate. With that z, it solves a monotone problem
    whatever M is: `-M'y` is complementary to z, and `Mz + q + y` to y.
    """
    M, size = box.linear.matrix.tocoo(), len(box.q)
    M.eliminate_zeros()
    line = np.arange(size, 2 * size)
    entries = Triplets(
        np.r_[M.col, M.row + size, line],
        np.r_[M.row + size, M.col, line],
        np.r_[-M.data, M.data, np.ones(size)],
    )
    lower = np.r_[box.lower, np.where(np.isinf(box.lower), -np.inf, 0)]
    upper = np.r_[box.upper, np.where(np.isinf(box.upper), np.inf, 0)]
    with factoriser(2 * size, entries) as linear:
        joint = HostBox(linear, np.r_[np.zeros(size), box.q], lower, upper)
        start = joint.project(np.zeros(2 * size))
        point = _best_point(joint, start, False, 32 * ROUNDING, budget).z
        # The slopes of y must vanish beside their own terms, so noise in it has to go.
        y = np.abs(point[size:])
        is_noise = np.r_[np.zeros(size, bool), y <= 1e-9 * y.max()]
        point = polish(joint, np.where(is_noise, 0, point), joint.is_free(point) & ~is_noise)
        return box.scale * (joint.scale * point)[size:]
