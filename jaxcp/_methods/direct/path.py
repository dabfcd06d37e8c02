"""The host's central path, with a proximal term for monotone problems with redundant rows."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from jaxcp._linalg.direct import HELD, Refused, Triplets
from jaxcp._linalg.gmres import norm
from jaxcp._linalg.systems import Solved
from jaxcp._methods.direct.crossover import crossover
from jaxcp._methods.direct.problem import ROUNDING, Candidate, HostBox, host_box
from jaxcp._methods.interior.step import Iterate, mehrotra_step
from jaxcp._methods.newton.guess import ActiveBounds

_FIRST_PROXIMAL = 1e-7
_SOLVE_TOLERANCE = 1e-4
_UNEVEN_WEIGHTS = 10
_ON_A_BOUND = 1e-4
_PATIENCE = 15
_SHORT_STEP, _MOST_SHORT_STEPS = 0.03, 6
_NEAR = 1e-7  # the relative residual at which to try a crossover even if the active set changes


class _Bounds:
    """The `Bounds` of `mehrotra_step` as a list, without padding."""

    def __init__(self, box: HostBox) -> None:
        finite = np.isfinite([box.lower, box.upper]) & (box.lower < box.upper)
        self.sides, self.rows = self.places = np.nonzero(finite)
        self.signs, self._size = 1.0 - 2 * self.sides, len(box.q)
        self._values = np.array([box.lower, box.upper])[self.places]

    def gather(self, vector: np.ndarray) -> np.ndarray:
        return vector[self.rows]

    def add_up(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows, values, self._size)

    def distances(self, z: np.ndarray) -> np.ndarray:
        return self.signs * (z[self.rows] - self._values)

    def padded(self, values: np.ndarray) -> np.ndarray:
        table = np.zeros((2, self._size), values.dtype)
        table[self.places] = values
        return table


class SavedPath(NamedTuple):
    iterate: Iterate
    """In the user's units and padded to the shape (2, n), as JAX carries it."""
    proximal: Any
    """A negative one asks for a start near z."""


class _Path:
    """An iterate and its proximal term. z may lie outside the bounds, whose gaps stay positive."""

    def __init__(self, box: HostBox) -> None:
        self.box, self.bounds, self._moving = box, _Bounds(box), box.lower < box.upper
        self._held, self._proximal = HELD * ~self._moving, _FIRST_PROXIMAL
        self.is_active = np.zeros(len(self.bounds.rows), bool)

    def start(self, near: np.ndarray, reach: float = 0.0) -> Self:
        """Mehrotra's start: solve with a penalty for the bounds, then shift into the interior."""
        box, bounds, nearest = self.box, self.bounds, self.box.project(near)
        weights = box.linear.proximal_weights + np.zeros_like(near)
        solve = self._factor(weights * (bounds.add_up(bounds.signs**2) > 0))
        move = solve(-box.evaluate(nearest), None).x
        z, root = nearest + move, np.sqrt(bounds.gather(weights))
        gaps, multipliers = root * bounds.distances(z), -root * bounds.signs * bounds.gather(move)
        level = max(np.abs(multipliers).max(initial=0) or np.abs(z).max() or 1.0, reach)
        gaps, multipliers = np.maximum(gaps, 0) + level, np.maximum(multipliers, 0) + level
        # A distant bound, such as 1e20 for none, must not outweigh the others.
        multipliers *= np.minimum(1, 10 * level / gaps)
        self.iterate = Iterate(z, gaps / root, root * multipliers)
        return self

    def start_warm(self, z: np.ndarray) -> Self:
        """From z's own gaps and multipliers, shifted into the interior by about its residual."""
        bounds, f = self.bounds, self.box.evaluate(z)
        gaps, values = bounds.distances(z), bounds.signs * bounds.gather(f)
        shift = norm(self.box.natural_residual(z, f)) / len(z) ** 0.5 + ROUNDING * np.abs(z).max()
        gaps, multipliers = gaps + shift, np.where(gaps <= values, values, 0) + shift
        if len(gaps):  # a distant bound must not outweigh the others
            multipliers = np.minimum(multipliers, 1e3 * np.median(gaps * multipliers) / gaps)
        self.iterate = Iterate(z, gaps, multipliers)
        return self

    def restore(self, saved: SavedPath) -> Self:
        (z, gaps, multipliers), scale, places = saved.iterate, self.box.scale, self.bounds.places
        self.iterate = Iterate(z / scale, (gaps / scale)[places], (multipliers * scale)[places])
        self._proximal = float(saved.proximal)
        return self

    def save(self) -> SavedPath:
        (z, gaps, multipliers), scale, padded = self.iterate, self.box.scale, self.bounds.padded
        iterate = Iterate(z * scale, padded(gaps) * scale, padded(multipliers) / scale)
        return SavedPath(iterate, self._proximal)

    def _factor(self, stiffness: np.ndarray) -> Callable[[np.ndarray, Any], Solved]:
        linear, moving = self.box.linear, self._moving
        shift = stiffness + self._held + self._proximal * linear.proximal_weights
        # The predictor's solve makes the factor, and the corrector's uses it again.
        solves: Iterator[Any] = iter([partial(linear.factor_and_solve, shift), linear.solve_again])
        return lambda right, _: Solved(moving * next(solves)(moving * right, _SOLVE_TOLERANCE))

    def step(self, f: np.ndarray) -> float:
        """Returns its length."""
        infeasibility = self.bounds.distances(self.iterate.z) - self.iterate.gaps
        step = mehrotra_step(self.bounds, self._factor, self.iterate, f, infeasibility)
        self.iterate, self.is_active = step.taken_from(self.iterate), step.is_active
        self._proximal /= 5
        return step.length

    def active_bounds(self) -> ActiveBounds:
        side = self.bounds.add_up(self.bounds.signs * self.is_active)
        return ActiveBounds(side > 0, side < 0)


def take_one_step(
    entries: Triplets, q: np.ndarray, lower: np.ndarray, upper: np.ndarray, saved: SavedPath
) -> SavedPath:
    """For a nonlinear problem, which is linearised anew before each step. NaN if refused."""
    try:
        with host_box(entries, q, lower, upper) as box:
            path = _Path(box)
            if saved.proximal < 0:
                return path.start(saved.iterate.z / box.scale).save()
            path.restore(saved).step(box.evaluate(path.iterate.z))
            return path.save()
    except Refused:
        return saved._replace(iterate=saved.iterate._replace(z=np.full_like(q, np.nan)))


def follow_from(box: HostBox, start: np.ndarray) -> Iterator[Candidate]:
    """The solution with the start's active set, and then a candidate for each step of its path."""
    # A change of the data moves f, so only unknowns that are all but on a bound count as active.
    push = _ON_A_BOUND * np.abs(box.evaluate(start))
    at_lower, at_upper = start - box.lower <= push, box.upper - start <= push
    yield crossover(box, start, ActiveBounds(at_lower, at_upper & ~at_lower), guesses=1)
    yield from _follow(_Path(box).start_warm(start))


def follow_paths(box: HostBox) -> Iterator[Candidate]:
    """A candidate for each step of up to three paths.

    A path that fails still shows the sizes of the unknowns, which weight the next one's proximal
    term. The last starts far outside them, since a start that is too small allows only tiny steps.
    """
    origin, linear = np.zeros_like(box.q), box.linear
    path = _Path(box).start(origin)
    yield from _follow(path)
    if not np.isfinite(path.iterate.z).all():
        return
    linear.weigh_proximal_term(path.iterate.z * path.active_bounds().free)
    if np.max(linear.proximal_weights) > _UNEVEN_WEIGHTS:
        path = _Path(box).start(origin)
        yield from _follow(path)
    if (reach := 100 * np.abs(np.sqrt(linear.proximal_weights) * path.iterate.z).max()) < np.inf:
        yield from _follow(_Path(box).start(origin, reach))


def _follow(path: _Path) -> Iterator[Candidate]:
    box, f = path.box, path.box.evaluate(path.iterate.z)
    least_distance = least_product = np.inf
    idle, short, near = 0, 0, _NEAR
    while idle < _PATIENCE and short < _MOST_SHORT_STEPS:
        was_active, length = path.is_active, path.step(f)
        z, gaps, multipliers = path.iterate
        f = box.evaluate(z)
        distance, product = box.distance(z, f), (gaps * multipliers).sum()
        if not distance < np.inf:
            return
        idle, short = idle + 1, short + 1 if length < _SHORT_STEP else 0
        if distance < 0.9 * least_distance:
            idle, least_distance = 0, distance
        if 1e-6 * distance**2 < product < 0.9 * least_product:
            idle, least_product = 0, product
        relative = distance / np.abs(z).max() if distance else 0.0
        # The crossover corrects a few wrong bounds for less than further steps would cost.
        changes = np.count_nonzero(was_active != path.is_active)
        is_settled = length > 0.95 and changes <= 1 + len(gaps) // 1000
        if relative <= (1e3 * near if is_settled else near):
            near = min(near, relative) / 10
            yield crossover(box, z, path.active_bounds())
        else:
            yield Candidate(z, distance)
