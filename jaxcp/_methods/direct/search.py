"""Solve an affine problem on the host, or else find a certificate of infeasibility."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcp._linalg.direct import HELD, Refused, Triplets, factoriser
from jaxcp._linalg.fill import MOST_ENTRIES
from jaxcp._linalg.pattern import place
from jaxcp._methods.direct.crossover import estimate_error
from jaxcp._methods.direct.path import follow_from, follow_paths
from jaxcp._methods.direct.problem import ROUNDING, Candidate, HostBox, host_box
from jaxcp._xla.clock import out_of_time
from jaxcp._xla.threads import is_cancelled

_VISIBLE = 1e-7  # a share of the data that rounding does not explain
_POLISHES = 3
_ENTRIES_FOR_A_THREAD = 10_000  # with fewer, threads mostly wait for the interpreter
_PROMISING = 1e3  # times the goal: a backward error that may pass, and so outranks any residual


class Request(NamedTuple):
    entries: Triplets
    q: Any
    lower: Any
    upper: Any
    start: Any
    """A point that may be near a solution, or None."""
    steps: Any
    """How many may be taken."""
    history: Any
    """Room for the residual after each of them, or None."""
    clock: Any


class Outcome(NamedTuple):
    z: Any
    has_converged: Any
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
        self.request, self.steps = request, 0

    @property
    def is_spent(self) -> bool:
        return self.steps >= self.request.steps or self.is_out_of_time

    @property
    def is_out_of_time(self) -> bool:
        return out_of_time(self.request.clock) or is_cancelled()

    def spend(self, candidates: Iterator[Candidate]) -> Iterator[Candidate]:
        while not self.is_spent and (candidate := next(candidates, None)) is not None:
            self.steps += 1
            yield candidate


def search(request: Request, *, goal: float, if_best: bool, certifies: bool) -> Outcome:
    """`goal` is the backward error to stop at. See `factoriser` for `if_best`."""
    entries, q, lower, upper, start, *_ = request
    budget, history = _Budget(request), None if request.history is None else request.history.copy()
    z = np.clip(np.zeros_like(q), lower, upper) if start is None else start
    has_converged, estimate, certificate = False, (np.inf, True), np.zeros_like(q)
    is_valid = np.isfinite(q).all() and (lower <= upper).all()
    if is_valid and not budget.is_out_of_time:
        try:
            with host_box(entries, q, lower, upper, if_best=if_best) as box:
                best = _best_point(box, z / box.scale, start is not None, goal, budget, history)
                z, has_converged = box.scale * best.z, best.error <= _PROMISING * goal
                if has_converged:
                    estimate = _estimate(box, best)
                # Far out on a ray, any violation is small beside the terms but has no correction.
                is_visible = box.residual(best.z) > _VISIBLE * np.abs(box.q / box.scale).max()
                is_doubtful = not has_converged or (is_visible and not estimate[1])
                if certifies and is_doubtful and not budget.is_spent:
                    certificate = _least_violation(box, budget)
        except Refused:
            pass
    return Outcome(z, has_converged, *estimate, certificate, budget.steps, budget.is_spent, history)


def most_threads(request: Request, *, if_best: bool) -> int:
    """For instances like this one. Each thread has a factor, and together they must fit."""
    pattern = place(len(request.q), request.entries.rows, request.entries.columns).pattern
    cost = pattern.envelope if if_best or pattern.ordering is None else pattern.ordering.cost
    fitting = int(MOST_ENTRIES / (cost.entries + 1))
    return max(1, min(fitting, 1 + len(pattern.keys) // _ENTRIES_FOR_A_THREAD))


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
            yield from follow_from(box, start)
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
    return best._replace(
        z=box.project(box.active_bounds(best.z).hold(best.z, box.lower, box.upper))
    )


def _estimate(box: HostBox, best: Candidate) -> tuple[float, bool]:
    error, is_resolved = estimate_error(box, best)
    # A large correction of a residual that is all rounding is noise, and says nothing.
    is_noise = best.error <= ROUNDING and error > _VISIBLE * np.abs(box.scale * best.z).max()
    return error, is_resolved and not is_noise


def _least_violation(box: HostBox, budget: _Budget) -> np.ndarray:
    """The multipliers y of the linear program that finds the least total violation of f's signs.

    Unless that is zero, they are a Farkas certificate. The program's conditions are monotone
    whatever M is: `-M'y` is complementary to z, and `Mz + q` to y within -1 and 1.
    """
    M, size = box.linear.matrix.tocoo(), len(box.q)
    M.eliminate_zeros()
    rows, columns = np.r_[M.col, M.row + size], np.r_[M.row + size, M.col]
    lower = np.r_[box.lower, -1.0 * np.isinf(box.lower)]
    upper = np.r_[box.upper, 1.0 * np.isinf(box.upper)]
    is_y = np.arange(2 * size) >= size
    # The bound on y is arbitrary, and best of the size of z.
    level = np.where(is_y, np.abs(box.q).max() or 1.0, 1)
    entries, q = Triplets(rows, columns, np.r_[-M.data, M.data]), np.r_[np.zeros(size), box.q]
    with factoriser(2 * size, entries) as linear:
        joint = HostBox(linear, q, level * lower, level * upper)
        point = _best_point(joint, joint.project(0 * joint.q), False, 32 * ROUNDING, budget).z
        if budget.is_out_of_time:
            return np.zeros(size)
        # The slopes must vanish beside their own terms, so y is rid of noise and refined for them.
        point[is_y & (np.abs(point) <= 1e-9 * np.abs(point[is_y]).max())] = 0
        moving = np.where(is_y, point != 0, joint.is_free(point))
        linear.factor(np.where(moving, 1.0 * is_y, HELD))
        for _ in range(_POLISHES):
            slopes = (moving & ~is_y) * joint.evaluate(point)
            point -= (moving & is_y) * linear.inverse(slopes)
        return box.scale * (joint.scale * point)[is_y]
