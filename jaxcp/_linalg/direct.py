"""Sparse direct solves with `A + diag(shift)` on the host, by QDLDL or SuperLU.

With a positive shift, a monotone matrix can be factored in any symmetric order without exchanging
rows, so one order serves every step. If changing the signs of some rows makes it symmetric, as for
the conditions of a quadratic program, half the factor is enough. Rows are exchanged only once a
solve has shown that they must be.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from jaxcp._linalg.gmres import Map, gmres, norm
from jaxcp._linalg.ldl import SignedLDL, symmetrising_signs
from jaxcp._linalg.pattern import Pattern, Route, place
from jaxcp._linalg.scaling import SWEEPS, balancing_weights
from jaxcp._xla.threads import in_parallel

EPSILON = float(np.finfo(float).eps)
HELD = 1e40
"""A shift that takes its row and column out of the system, and leaves the pattern as it is."""

_LONG_COLUMNS = 100  # from this mean length of the factor's columns, SuperLU's dense blocks win
_FIRST_MARGIN, _LAST_MARGIN = 4.0, 1e5  # of the proximal term over the rounding in a pivot
_LEAST_COUPLING = 0.01  # keeps the term positive in a row that is coupled to no other


class Factoriser:
    """An order for a pattern, and one matrix on it in units where its entries are at most one.

    The matrix is `diag(scale) A diag(scale)`. The factors are powers of two, so nothing is lost.
    """

    def __init__(self, pattern: Pattern) -> None:
        self._pattern, self._values = pattern, np.zeros(0)
        ordering = pattern.ordering
        self._ldl: SignedLDL | None = None
        if ordering is not None and ordering.cost.work > _LONG_COLUMNS * ordering.cost.entries:
            self._order = ordering.order
        else:
            self._ldl = SignedLDL(pattern)
            self._order = self._ldl.order

    def load(self, values: np.ndarray) -> None:
        """Take the matrix with these values at the pattern's positions."""
        pattern, self.exchanges_rows, self._margin = self._pattern, False, _FIRST_MARGIN
        self.proximal_weights: np.ndarray | float = 1.0
        if np.array_equal(values, self._values):
            return
        self._values, self.scale = values, _equilibrate(pattern, values)
        self._factored: tuple[Any, Any] = None, None
        scaled = values * self.scale[pattern.rows] * self.scale[pattern.columns]
        self.matrix, self.magnitudes = pattern.matrix(scaled), pattern.matrix(np.abs(scaled))
        self._diagonal = scaled[pattern.diagonal]
        self._couplings = pattern.matrix(np.abs(scaled * scaled[pattern.mirror]))
        self._couplings.data[pattern.diagonal] = 0
        self._signs = symmetrising_signs(pattern, scaled)
        if self._ldl is not None and self._signs is not None:
            self._ldl.load(scaled, self._signs)

    def weigh_proximal_term(self, x: np.ndarray, doubt: float = 1.0) -> None:
        """For unknowns whose sizes are those of x, to within the factor `doubt`.

        Equilibration cannot tell the units of a program's variables from those of its multipliers:
        scaling one side up and the other down leaves the constraints' entries as they are.
        """
        if (signs := self._signs) is None:
            return
        plus, minus = (np.abs(x[(signs == sign) & (x != 0)]) for sign in (1, -1))
        if len(plus) and len(minus):
            ratio = np.median(minus) / np.median(plus)
            ratio /= np.clip(ratio, 1 / doubt, doubt)
            self.proximal_weights = 1.0 if ratio == 1 else ratio**signs

    def factor(self, shift: np.ndarray) -> None:
        """Factor with `shift`, and a proximal term that is just large enough to keep that stable.

        Eliminating j leaves rounding of `eps |a_ij a_ji| / pivot_j` in pivot i. The term exceeds
        it: about `sqrt(eps)` where two zeros of the diagonal face each other, else about `eps`.
        """
        settings = self._margin, self.exchanges_rows, np.max(self.proximal_weights)
        if settings == self._factored[0] and np.array_equal(shift, self._factored[1]):
            return
        self._factored, noise = (settings, shift), self._margin * EPSILON
        pivots = np.abs(self._diagonal) + shift + noise**0.5 * self.proximal_weights
        self._shift = shift + noise * (self._couplings @ (1 / pivots) + _LEAST_COUPLING)
        self._weights = 1 / (1 + shift)
        try:
            if self.exchanges_rows:
                self.inverse = self._with_exchanges()
            elif self._ldl is not None and self._signs is not None:
                self.inverse = self._ldl.factor(self._diagonal + self._shift)
            else:
                self.inverse = self._in_order()
        except RuntimeError:  # a pivot is exactly zero
            self.inverse = lambda right: np.full_like(right, np.nan)

    def release(self) -> None:
        """Drop a factor of SuperLU's, which SciPy can free only in the thread that made it."""
        if self.exchanges_rows or self._ldl is None or self._signs is None:
            self._factored = None, None
            vars(self).pop("inverse", None)

    def factor_and_solve(
        self, shift: np.ndarray, right: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """Each solve that misses the tolerance makes this factor and the later ones more stable."""
        while True:
            self.factor(shift)
            x, is_accurate = self.solve(right, tolerance)
            if is_accurate or self.exchanges_rows:
                return x
            self._margin *= 100
            if self._margin > _LAST_MARGIN:
                self.exchanges_rows, self._margin = True, _FIRST_MARGIN

    def solve(self, right: np.ndarray, tolerance: float) -> tuple[np.ndarray, bool]:
        """The solution for the latest shift, and whether its residual fell by `tolerance`, or as
        far as rounding allows. Rows are divided by a large shift, which would hide the others."""
        shift, weights, x = self._shift, self._weights, self.inverse(right)

        def product(x: np.ndarray) -> np.ndarray:
            return weights * (self.matrix @ x + shift * x)

        right = weights * right
        target, residual = tolerance * norm(right) + 4 * EPSILON * norm(x), right - product(x)
        size = norm(residual)
        self._was_accurate = size <= target / 100 < np.inf
        if size <= target < np.inf:
            return x, True
        change, left = gmres(product, lambda r: self.inverse(r / weights), residual, target, 3)
        return x + change, left <= target < np.inf

    def solve_again(self, right: np.ndarray, tolerance: float) -> np.ndarray:
        """For a right-hand side like the last. A factor that did well on that is not checked."""
        return self.inverse(right) if self._was_accurate else self.solve(right, tolerance)[0]

    def _shifted(self) -> np.ndarray:
        values = self.matrix.data.copy()
        values[self._pattern.diagonal] += self._shift
        return values

    @functools.cached_property
    def _reordered(self) -> sp.csc_array:
        """The pattern in the order of elimination. Each value is the number of its position."""
        numbers = self._pattern.matrix(np.arange(len(self._pattern.rows)))
        return numbers[self._order][:, self._order].tocsc()

    def _in_order(self) -> Map:
        layout, order = self._reordered, self._order
        matrix = sp.csc_array((self._shifted()[layout.data], layout.indices, layout.indptr))
        panel = None if self._ldl is None else 1  # short columns gain nothing from panels
        with in_parallel():
            lu = splu(matrix, "NATURAL", 0.0, 1, panel, {"SymmetricMode": True})

        def inverse(right: np.ndarray) -> np.ndarray:
            x = np.empty_like(right)
            x[order] = lu.solve(right[order])
            return x

        return inverse

    def _with_exchanges(self) -> Map:
        # Dividing by their sums keeps dense rows from becoming pivots early, and filling the rest.
        pattern, values = self._pattern, self._shifted()
        weights = 1 / np.add.reduceat(np.abs(values), pattern.starts[:-1])
        matrix = pattern.matrix(values * weights[pattern.rows]).tocsc()
        matrix.eliminate_zeros()
        with in_parallel():
            lu = splu(matrix)
        return lambda right: lu.solve(weights * right)


class Triplets(NamedTuple):
    """Entries that share a position add up."""

    rows: Any
    columns: Any
    values: Any


class Refused(Exception):
    """The matrix is not to be factored."""


@contextlib.contextmanager
def factoriser(
    size: int, entries: Triplets, *, transpose: bool = False, if_best: bool = False
) -> Iterator[Factoriser]:
    """The matrix, on a factoriser that is the caller's alone until it is handed back.

    Raises `Refused` for entries that are not finite or a factor that would be too large, and with
    `if_best` also where iterating is likely to be faster.
    """
    placement = place(size, entries.rows, entries.columns)
    pattern, values = placement.pattern, placement.gather(entries.values)
    route = pattern.route(if_best and bool(values[pattern.diagonal].all()))
    if route is not Route.FACTOR or not np.isfinite(values).all():
        raise Refused
    try:
        try:
            borrowed = pattern.idle.pop()
        except IndexError:
            borrowed = Factoriser(pattern)
        borrowed.load(values[pattern.mirror] if transpose else values)
        yield borrowed
    except MemoryError:
        raise Refused from None
    borrowed.release()
    pattern.idle.append(borrowed)


def _equilibrate(pattern: Pattern, values: np.ndarray) -> np.ndarray:
    """Powers of two, the same for a row and its column, which keeps A monotone.

    As in `equilibrate`, the rows' means are balanced first, since that forgets the user's units.
    The last sweeps bring their largest entries to one.
    """
    sizes, starts = np.maximum(np.abs(values), np.abs(values[pattern.mirror])), pattern.starts[:-1]
    counts = np.maximum(np.add.reduceat(1.0 * (sizes > 0), starts), 1)
    means = pattern.matrix(sizes / counts[pattern.rows])

    def row_sizes(sweep: int, weights: np.ndarray) -> np.ndarray:
        if sweep < SWEEPS:
            return means @ weights
        return np.maximum.reduceat(sizes * weights[pattern.columns], starts)

    weights = balancing_weights(row_sizes, np.ones(pattern.size), SWEEPS + 6)
    return np.exp2(np.round(np.log2(weights)))
