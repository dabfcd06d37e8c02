"""A proximal primal-dual interior-point method, for monotone problems with redundant rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from jaxcp._linalg.direct import HELD, Refused, Triplets, factoriser
from jaxcp._methods.direct.crossover import crossover
from jaxcp._methods.direct.problem import Candidate, HostBox

_FIRST_PROXIMAL = 1e-7
_SOLVE_TOLERANCE = 1e-6
_TO_BOUNDARY = 0.995
_LOPSIDED = 10
_PATIENCE = 15
_SHORT_STEP, _JAMMED = 0.03, 6
_NEAR = 1e-7  # the relative residual at which to try landing, however unsettled the active set


class Iterate(NamedTuple):
    """A point of the path in the user's units. A negative `proximal` asks for a start near z."""

    z: Any
    gaps: Any
    """Shape (2, n), for the lower and the upper bounds."""
    multipliers: Any
    proximal: Any


class _Path:
    """The iterate: z, and for each finite bound the distance to it and its force.

    The distances are unknowns of their own, so z may start outside the bounds.
    """

    def __init__(self, box: HostBox) -> None:
        self.box, self.moving = box, box.lower < box.upper
        below = np.flatnonzero(np.isfinite(box.lower) & self.moving)
        above = np.flatnonzero(np.isfinite(box.upper) & self.moving)
        self.rows = np.concatenate([below, above])
        self.sides = np.repeat([0, 1], [len(below), len(above)])
        self.signs = 1.0 - 2 * self.sides
        self.bounds = np.concatenate([box.lower[below], box.upper[above]])
        self.held = HELD * ~self.moving
        self.proximal, self.is_active = _FIRST_PROXIMAL, np.zeros(len(self.rows), bool)

    def _spread(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows, values, len(self.held))

    def start(self, near: np.ndarray, reach: float = 0.0) -> Self:
        """Mehrotra's start: replace the bounds by springs, then shift into the interior."""
        box, nearest = self.box, self.box.project(near)
        proximal_weights = box.linear.proximal_weights + np.zeros_like(near)
        move = self._factor_and_solve(
            proximal_weights * (self._spread(self.signs**2) > 0), -box.evaluate(nearest)
        )
        self.z, root = nearest + move, np.sqrt(proximal_weights[self.rows])
        gaps = root * self.signs * (self.z[self.rows] - self.bounds)
        multipliers = -root * self.signs * move[self.rows]
        level = max(np.abs(multipliers).max(initial=0) or np.abs(self.z).max() or 1.0, reach)
        gaps, multipliers = np.maximum(gaps, 0) + level, np.maximum(multipliers, 0) + level
        # A distant bound, such as 1e20 for none, must not outweigh the others.
        self.gaps, self.multipliers = (
            gaps / root,
            root * multipliers * np.minimum(1, 10 * level / gaps),
        )
        return self

    def resume(self, iterate: Iterate) -> Self:
        scale, places = self.box.scale, (self.sides, self.rows)
        self.z, self.proximal = iterate.z / scale, float(iterate.proximal)
        self.gaps, self.multipliers = (
            (iterate.gaps / scale)[places],
            (iterate.multipliers * scale)[places],
        )
        return self

    def iterate(self) -> Iterate:
        scale, (gaps, multipliers) = self.box.scale, np.zeros((2, 2, len(self.z)))
        gaps[self.sides, self.rows], multipliers[self.sides, self.rows] = (
            self.gaps,
            self.multipliers,
        )
        return Iterate(self.z * scale, gaps * scale, multipliers / scale, self.proximal)

    def _factor_and_solve(self, stiffness: np.ndarray, right: np.ndarray) -> np.ndarray:
        shift = stiffness + self.held + self.proximal * self.box.linear.proximal_weights
        return self.moving * self.box.linear.factor_and_solve(
            shift, self.moving * right, _SOLVE_TOLERANCE
        )

    def step(self, f: np.ndarray) -> float:
        """Mehrotra's predictor and corrector. Returns the length of the step."""
        rows, signs, gaps, multipliers = self.rows, self.signs, self.gaps, self.multipliers
        stiffness, outside = multipliers / gaps, signs * (self.z[rows] - self.bounds) - gaps
        right = -f - self._spread(signs * stiffness * outside)

        def follow(
            dz: np.ndarray, pull: np.ndarray | float
        ) -> tuple[np.ndarray, np.ndarray, float]:
            dgaps = signs * dz[rows] + outside
            dforces = pull - multipliers - stiffness * dgaps
            fastest = -min((dgaps / gaps).min(initial=0), (dforces / multipliers).min(initial=0))
            return dgaps, dforces, 1 / max(fastest / _TO_BOUNDARY, 1)

        dz = self._factor_and_solve(self._spread(stiffness), right)
        dgaps, dforces, length = follow(dz, 0.0)
        if len(rows):
            self.is_active = dgaps / gaps < dforces / multipliers
            product = gaps @ multipliers
            centring = (
                min((gaps + length * dgaps) @ (multipliers + length * dforces) / product, 1) ** 3
            )
            # After a short predictor, its full second-order term would mislead.
            curvature = (length if length < 0.1 else 1) * dgaps * dforces
            pull = (centring * product / len(rows) - curvature) / gaps
            right = (right + self._spread(signs * pull)) * self.moving
            dz = self.box.linear.solve_again(right, _SOLVE_TOLERANCE) * self.moving
            dgaps, dforces, length = follow(dz, pull)
        self.z = self.z + length * dz
        self.gaps, self.multipliers = gaps + length * dgaps, multipliers + length * dforces
        self.proximal /= 5
        return length

    def active_sets(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds whose distance shrinks faster than their force, which needs no units."""
        side = self._spread(self.signs * self.is_active)
        return side > 0, side < 0


def take_one_step(
    entries: Triplets, q: np.ndarray, lower: np.ndarray, upper: np.ndarray, iterate: Iterate
) -> Iterate:
    """For a nonlinear problem, which is linearised anew before each step. NaN if refused."""
    try:
        with factoriser(len(q), entries) as linear:
            box = HostBox(linear, q, lower, upper)
            path = _Path(box)
            if iterate.proximal < 0:
                return path.start(iterate.z / box.scale).iterate()
            path.resume(iterate).step(box.evaluate(path.z))
            return path.iterate()
    except Refused:
        return iterate._replace(z=np.full_like(q, np.nan))


def follow_paths(box: HostBox) -> Iterator[Candidate]:
    """A candidate for each step. A path that fails still shows the sizes of the unknowns, so the
    next is tilted to suit them. The last starts far outside them, since one from inside can jam."""
    origin, linear = np.zeros_like(box.q), box.linear
    path = _Path(box).start(origin)
    yield from _follow(path)
    if not np.isfinite(path.z).all():
        return
    linear.weigh_proximal_term(path.z * ~np.logical_or(*path.active_sets()))
    if np.max(linear.proximal_weights) > _LOPSIDED:
        path = _Path(box).start(origin)
        yield from _follow(path)
    if (reach := 100 * np.abs(np.sqrt(linear.proximal_weights) * path.z).max()) < np.inf:
        yield from _follow(_Path(box).start(origin, reach))


def _follow(path: _Path) -> Iterator[Candidate]:
    box, f = path.box, path.box.evaluate(path.z)
    least_distance = least_product = np.inf
    idle, short, near = 0, 0, _NEAR
    while idle < _PATIENCE and short < _JAMMED:
        was_active, length = path.is_active, path.step(f)
        f = box.evaluate(path.z)
        distance, product = box.distance(path.z, f), path.gaps @ path.multipliers
        if not distance < np.inf:
            return
        idle, short = idle + 1, short + 1 if length < _SHORT_STEP else 0
        if distance < 0.9 * least_distance:
            idle, least_distance = 0, distance
        if 1e-6 * distance**2 < product < 0.9 * least_product:
            idle, least_product = 0, product
        relative = distance / np.abs(path.z).max() if distance else 0.0
        is_settled = length > 0.9 and np.array_equal(was_active, path.is_active)
        if relative <= (1e3 * near if is_settled else near):
            near = min(near, relative) / 10
            yield crossover(box, path.z, *path.active_sets())
        else:
            yield Candidate(path.z, distance)
