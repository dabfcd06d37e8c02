"""An affine box problem on the host, in the units of its factoriser."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcp._linalg.direct import EPSILON, Factoriser, Triplets, factoriser
from jaxcp._methods.newton.guess import ActiveBounds

ROUNDING = 16 * EPSILON
"""The backward error at which nothing is left to gain."""
_UNCERTAINTY = 100.0  # the factor by which the constants may misjudge the sizes of the unknowns


class Candidate(NamedTuple):
    """A point, and the measures by which the search ranks it. It is checked again afterwards."""

    z: np.ndarray
    distance: float
    """The natural residual."""
    error: float = np.inf
    """The backward error, for a point that lies exactly on its active bounds."""


class HostBox:
    def __init__(
        self, linear: Factoriser, q: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        self.linear, self.scale = linear, linear.scale
        self.q, self.lower, self.upper = q * self.scale, lower / self.scale, upper / self.scale
        # A constant such as 0.1 + 0.2 - 0.3 can make a degenerate row impossible to meet exactly.
        is_rounded_zero = np.abs(q) <= 1e-14 * np.abs(q).max()
        self._constants = np.abs(self.q) * np.where(is_rounded_zero, 8 / ROUNDING, 1) + 1e-300
        # A program's costs show the size of its multipliers, and its other constants that of z.
        linear.weigh_proximal_term(np.where(is_rounded_zero, 0, 1 / self.q), _UNCERTAINTY)

    def evaluate(self, z: np.ndarray) -> np.ndarray:
        return self.linear.matrix @ z + self.q

    def project(self, z: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(z, self.lower), self.upper)

    def is_free(self, z: np.ndarray) -> np.ndarray:
        return (z > self.lower) & (z < self.upper)

    def active_bounds(self, z: np.ndarray) -> ActiveBounds:
        return ActiveBounds.guess(z, self.evaluate(z), self.lower, self.upper)

    def natural_residual(self, z: np.ndarray, f: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(f, z - self.upper), z - self.lower)

    def distance(self, z: np.ndarray, f: np.ndarray) -> float:
        return np.abs(self.natural_residual(z, f)).max()

    def residual(self, z: np.ndarray) -> float:
        """The natural residual in the user's units."""
        f, scale = self.evaluate(z) / self.scale, self.scale
        return np.abs(np.clip(f, scale * (z - self.upper), scale * (z - self.lower))).max()

    def terms(self, z: np.ndarray) -> np.ndarray:
        """What each row's violation is measured against, with a share of the largest unknown's."""
        free, size, weights = self.is_free(z), np.abs(z), np.sqrt(self.linear.proximal_weights)
        noise = free * (1e-3 * (free * weights * size).max() / weights)
        return self.linear.magnitudes @ (size + noise) + self._constants

    def assess(self, z: np.ndarray) -> Candidate:
        f = self.evaluate(z)
        error = (np.maximum(f * (z > self.lower), -f * (z < self.upper)) / self.terms(z)).max()
        if not error < np.inf:
            return Candidate(z, np.inf)
        return Candidate(z, self.distance(z, f), error)


@contextlib.contextmanager
def host_box(
    entries: Triplets, q: np.ndarray, lower: np.ndarray, upper: np.ndarray, *, if_best: bool = False
) -> Iterator[HostBox]:
    """The problem on a `factoriser`. Fixed unknowns are uncoupled, so that they set no scale."""
    if (is_fixed := lower == upper).any():
        rows, columns, values = entries
        held = np.bincount(rows, values * np.where(is_fixed, lower, 0)[columns], len(q))
        is_kept = ~(is_fixed[rows] | is_fixed[columns]) | (rows == columns)
        q, entries = np.where(is_fixed, 0, q + held), Triplets(rows, columns, values * is_kept)
    with factoriser(len(q), entries, if_best=if_best) as linear:
        yield HostBox(linear, q, lower, upper)
