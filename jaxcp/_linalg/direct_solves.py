"""The host's part of a linear solve with the free rows and columns of `A + diag(shift)`."""

import numpy as np

from jaxcp._linalg.direct import EPSILON, HELD, Factoriser, Refused, Triplets, factoriser
from jaxcp._linalg.gmres import Map, gmres, norm

_STEP_TOLERANCE = 1e-8
_KRYLOV_STEPS = 15
_RESTARTS = 4
_NULL_SHIFT = 1e-7  # far above the rounding of a pivot, and below most singular values
_PROJECTIONS = 4


def solve_for_step(entries: Triplets, shift: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Accurate enough for a Newton step, and finite for a singular matrix. NaN if refused."""
    try:
        with factoriser(len(right), entries) as linear:
            scale = linear.scale
            shift = np.minimum(shift * scale**2, HELD)
            return scale * linear.factor_and_solve(shift, scale * right, _STEP_TOLERANCE)
    except Refused:
        return np.full_like(right, np.nan)


def solve_exactly(
    entries: Triplets,
    free: np.ndarray,
    shift: np.ndarray | None,
    right: np.ndarray,
    *,
    transpose: bool,
    if_best: bool,
) -> np.ndarray:
    """To full precision, or NaN. Rows that are not free are those of the identity.

    A singular block gets the least-squares solution of least norm, in about equilibrated units.
    """
    if not (free * right).any():
        return right
    try:
        with factoriser(len(right), entries, transpose=transpose, if_best=if_best) as linear:
            scale = linear.scale
            block = _Block(linear, free, 0 * scale if shift is None else shift * scale**2)
            return np.where(free, scale * block.solve(free * scale * right), right)
    except Refused:
        return np.full_like(right, np.nan)


class _Block:
    def __init__(self, linear: Factoriser, free: np.ndarray, shift: np.ndarray) -> None:
        self.linear, self.free = linear, free
        self.shift = np.where(free, np.minimum(shift, HELD), 0)

    def product(self, x: np.ndarray) -> np.ndarray:
        return self.free * (self.linear.matrix @ x + self.shift * x)

    def rounding(self, x: np.ndarray) -> np.ndarray:
        """Of each row of the product."""
        size = np.abs(x)
        return 4 * EPSILON * self.free * (self.linear.magnitudes @ size + self.shift * size)

    def solve(self, right: np.ndarray) -> np.ndarray:
        shift = np.where(self.free, self.shift, HELD)
        if not self._is_singular(shift):
            # A null vector that the search missed makes x so large that its residual is no test.
            x = self._refine(right)
            if norm(self.rounding(x)) <= _STEP_TOLERANCE**0.5 * norm(right):
                return x
        self.linear.factor(shift + _NULL_SHIFT)

        def invert(vector: np.ndarray) -> np.ndarray:
            return self.free * self.linear.solve(vector, EPSILON)[0]

        # The proximal term differs between rows, so the two projections are not the same.
        in_range, noise = _project(lambda v: self.product(invert(v)), right), 1e-9 * norm(right)
        if (outside := norm(right - in_range)) > noise:
            # Nearly dependent rows pass for a null space, unless a solution for all of it exists.
            # Their small pivots may need exchanges of rows.
            for exchanges_rows in sorted({self.linear.exchanges_rows, True}):
                self.linear.exchanges_rows = exchanges_rows
                self.linear.factor(shift)
                x = self._refine(right)
                if norm(self.rounding(x)) < outside / 10:
                    return x
            self.linear.factor(shift + _NULL_SHIFT)
        return _project(lambda v: invert(self.product(v)), self._refine(in_range, noise))

    def _is_singular(self, shift: np.ndarray) -> bool:
        """Factor, and look for a null vector by inverse iteration."""
        probe = self.free * np.random.default_rng(0).standard_normal(len(shift))
        self.linear.factor_and_solve(shift, self.product(probe), _STEP_TOLERANCE)
        for _ in range(_PROJECTIONS):
            probe = self.free * self.linear.solve(probe / norm(probe), _STEP_TOLERANCE)[0]
        return not norm(self.product(probe)) > 4 * EPSILON * norm(probe)

    def _refine(self, right: np.ndarray, noise: float = 0.0) -> np.ndarray:
        x, residual, target = np.zeros_like(right), right, max(EPSILON * norm(right), noise)
        rounding = np.zeros_like(right)
        for _ in range(_RESTARTS):
            # Row by row, or the rounding of huge multipliers would excuse the constraints' errors.
            if norm(np.maximum(np.abs(residual) - rounding, 0)) <= target:
                break
            change, _ = gmres(self.product, self.linear.inverse, residual, target, _KRYLOV_STEPS)
            x = x + self.free * change
            residual, rounding = right - self.product(x), self.rounding(x)
        is_solved = norm(residual) <= max(1e-13 * norm(right), noise, norm(rounding))
        return x if is_solved else np.full_like(x, np.nan)


def _project(approximate: Map, vector: np.ndarray) -> np.ndarray:
    """The projection that `approximate` is near to. Repeating it removes its error."""
    rest = vector
    for _ in range(_PROJECTIONS):
        rest = rest - approximate(rest)
    return vector - rest
