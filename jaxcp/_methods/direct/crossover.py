"""From a point near a solution to one that lies exactly on its bounds."""

import numpy as np

from jaxcp._linalg.direct import EPSILON, HELD
from jaxcp._linalg.gmres import gmres, norm
from jaxcp._methods.direct.problem import ROUNDING, Candidate, HostBox
from jaxcp._methods.newton.guess import ActiveBounds
from jaxcp._verdict.estimated import ESTIMATE_TOLERANCE

_REFINEMENTS = 4
_KRYLOV_STEPS = 12
_STABLE = 1e-3  # a factor that solves no better than this is made again
_REDUCTION = 1e-6  # of the residual by one refinement


def crossover(box: HostBox, z: np.ndarray, active: ActiveBounds, guesses: int = 4) -> Candidate:
    """Hold these unknowns on their bounds and solve for the others; correct the guess a few times.

    The factor's proximal term makes each correction a shortest one, so where solutions are many
    the point stays near z, and thus inside the bounds.
    """
    best, wrong_before = Candidate(z, np.inf), np.inf
    fixed = box.lower == box.upper
    for _ in range(guesses):
        at_lower, at_upper = active = ActiveBounds(active.at_lower | fixed, active.at_upper)
        z = _solve_free_rows(box, active.hold(z, box.lower, box.upper), active.free)
        candidate = box.assess(box.project(z))
        best = min(best, candidate, key=lambda each: each.error)
        if candidate.error <= ROUNDING:
            break
        f, noise = box.evaluate(z), ROUNDING * box.terms(candidate.z)
        below, above = z < box.lower, z > box.upper
        released = ((at_lower & (f < -noise)) | (at_upper & (f > noise))) & ~fixed
        wrong = int(np.count_nonzero(below | above | released))
        if not 0 < wrong < wrong_before:
            break
        active = ActiveBounds((at_lower & ~released) | below, (at_upper & ~released) | above)
        wrong_before = wrong
    return best


def _solve_free_rows(box: HostBox, z: np.ndarray, free: np.ndarray) -> np.ndarray:
    right = -box.evaluate(z) * free
    trial = z + free * box.linear.factor_and_solve(HELD * ~free, right, _STABLE)
    f = box.evaluate(trial)
    if norm(free * f) <= _STABLE * norm(right):
        z, right = trial, -f * free
        if norm(right) < _STABLE * box.distance(z, f):
            return z  # the guess is wrong, so more digits are of no use
    for _ in range(_REFINEMENTS):
        terms = box.terms(z)
        if (np.abs(right) <= ROUNDING / 4 * terms).all():
            break
        noise = EPSILON * norm(free * terms)
        target = max(_REDUCTION * norm(right), noise)
        change, left = _correct(box, free, right, target, _KRYLOV_STEPS)
        if not left < max(norm(right) / 2, noise):
            break
        z = z + change
        right = -box.evaluate(z) * free
    return z


def estimate_error(box: HostBox, solution: Candidate) -> tuple[float, bool]:
    """The largest entry of a Newton correction in the user's units, and whether there is one."""
    free = box.is_free(solution.z)
    right = box.evaluate(solution.z) * free
    box.linear.factor(HELD * ~free)
    target = ESTIMATE_TOLERANCE * norm(right)
    change, left = _correct(box, free, right, target, 3)
    return np.abs(change * box.scale).max(), left <= target


def _correct(
    box: HostBox, free: np.ndarray, right: np.ndarray, target: float, steps: int
) -> tuple[np.ndarray, float]:
    linear = box.linear
    change, left = gmres(lambda x: free * (linear.matrix @ x), linear.inverse, right, target, steps)
    return free * change, left
