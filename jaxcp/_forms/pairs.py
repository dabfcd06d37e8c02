"""Complementarity between pairs of affine rows, beside inequalities and equations."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import Change, Check, Form, largest
from jaxcp._forms.box import finite_or_zero
from jaxcp._forms.sources import has_unexplained_row
from jaxcp._forms.units import Units, at_level, unit_rows
from jaxcp._forms.variational import Variational
from jaxcp._linalg.dense import matmul, matvec
from jaxcp._linalg.least_squares import damped_least_squares, solve_ranked_rows
from jaxcp._pytree import all_finite
from jaxcp._tolerance import (
    GROSS,
    epsilon,
    is_anchored,
    is_off_by_noise,
    relative_tolerance,
    residue,
    rounding_allowance,
    within_tolerance,
)


class Affine(NamedTuple):
    """A map of the leading unknowns: as many as the matrix has columns."""

    matrix: Array
    offset: Array

    def __call__(self, point: Array) -> Array:
        return matvec(self.matrix, point[: self.matrix.shape[1]]) + self.offset


class Pairs(Form):
    """Find v for which the rows of `Kv + c`, in the order of `split`, hold: the first two blocks
    are nonnegative and complementary, the third is nonnegative and the fourth is zero.

    The first `primal` unknowns are the user's, and the rest are multipliers.
    """

    _static = ("ends", "primal")
    K: Array
    c: Array
    ends: tuple[int, int, int]
    primal: int
    reported: tuple[Affine, ...]
    bare: Array
    """The rows that are a multiple of one unknown, which can therefore be met exactly."""
    units: Units

    def __init__(
        self,
        first: Affine,
        second: Affine,
        inequalities: Affine | None,
        equations: Affine,
        *,
        primal: int,
        reported: tuple[Affine, ...],
    ) -> None:
        blocks = [block for block in (first, second, inequalities, equations) if block is not None]
        width = max(block.matrix.shape[1] for block in blocks)
        K = jnp.concatenate([jnp.pad(M, ((0, 0), (0, width - M.shape[1]))) for M, _ in blocks])
        c = jnp.concatenate([offset for _, offset in blocks])
        count = len(first.offset)
        ends = count, 2 * count, len(c) - len(equations.offset)
        self._assign(K=K, c=c, ends=ends, primal=primal, reported=reported)

        K, c = lax.stop_gradient((K, c))
        bare = ((K != 0).sum(axis=1) == 1) & (c == 0)
        units = unit_rows(K, c, bare, primal)
        self._assign(bare=bare, units=at_level(units, c, largest(self.misfit(units.rows * c))))

    def split(self, rows: Array) -> list[Array]:
        return jnp.split(rows, self.ends)

    def values(self, point: Array) -> Array:
        return matvec(self.K, point) + self.c

    def misfit(self, values: Array) -> Array:
        """The natural residual: an entry for each pair, inequality and equation."""
        first, second, inequalities, equations = self.split(values)
        parts = jnp.minimum(first, second), jnp.minimum(inequalities, 0), equations
        return jnp.concatenate(parts)

    def evaluate(self, point: Array) -> tuple[Array, ...]:
        return tuple(function(point) for function in self.reported)

    def is_valid(self) -> Array:
        return all_finite((self.K, self.c, self.reported))

    def blank_certificate(self) -> Array:
        return jnp.zeros_like(self.c)

    def certificate_from(self, weights: Array) -> Array:
        """What the user sees of weights on the rows that prove them to conflict."""
        return weights

    def variational(self) -> Variational:
        """The stationarity of the gap `first'second` on the set where all the signs hold."""
        (A, B, _, _), (a, b, _, equations) = self.split(self.K), self.split(self.c)
        half, c = matmul(A.T, B), matvec(A.T, b) + matvec(B.T, a)
        return Variational(half + half.T, c, self.K, self.c, len(equations))

    def default_stages(self, warm: bool) -> tuple[Any, ...]:
        from jaxcp._solvers.default import pairs_stages

        return pairs_stages(is_variational=isinstance(self, VariationalPairs))

    def starting_point(self, guess: Array | None) -> Array:
        """The user's unknowns, followed by the multipliers that suit them best."""
        extra = self.K.shape[1] - self.primal
        if guess is None:
            return jnp.zeros(self.K.shape[1], self.K.dtype)
        point = jnp.pad(finite_or_zero(guess), (0, extra))
        if not extra:
            return point
        values, precision = self.values(point), epsilon(point.dtype) ** 0.5
        slack, _, inequalities, equations = self.split(values > precision * self._terms(point))
        never = jnp.zeros_like(slack), jnp.zeros_like(inequalities)
        wanted = jnp.concatenate([never[0], slack, never[1], jnp.ones_like(equations)])
        matrix = jnp.where(wanted[:, None], self.units.balance(self.K)[:, self.primal :], 0)
        fitted = damped_least_squares(matrix, -self.units.rows * values, jnp.array(precision**2))
        fitted = finite_or_zero(fitted * self.units.columns[self.primal :])
        return point.at[self.primal :].set(fitted)

    def tidy(self, point: Array) -> Array:
        """Put at zero exactly the unknowns that an iteration only brings close to it."""
        v, values = point / self.units.columns, self.units.rows * self.values(point)
        first, second, inequalities, equations = self.split(values)
        smaller = first <= second
        parts = smaller, ~smaller, jnp.zeros(inequalities.shape, bool), equations == equations
        pinned = jnp.concatenate(parts) | (values < 0)
        zeroed = ((self.K != 0) & (pinned & self.bare)[:, None]).any(axis=0)
        # Where the user's unknowns all tend to zero, no relative test would ever pass.
        own = ~(self.K[:, self.primal :] != 0).any(axis=1)
        faint = largest(v[: self.primal]) <= 32 * epsilon(v.dtype) * jnp.maximum(largest(v), 1)
        faint &= ~(pinned & own & (self.c != 0)).any()
        return jnp.where(zeroed | (faint & self._is_primal()), 0, point)

    def check(self, point: Array, tol: Array | None) -> Check:
        values = self.values(point)
        if tol is None:
            solved = self._holds(*self._within_tolerance(point, values)).all()
            solved &= self._is_credible(point)
            solved &= ~self._has_unexplained_row(point, values, solved)
        else:
            solved = self._holds(jnp.abs(values) <= tol, values >= -tol).all()
        check = Check.of(self.evaluate(point), largest(self.misfit(values)), solved)
        if tol is not None:
            return check
        rows = self.units.rows
        # One more step is cheap, and turns a narrow pass into full precision.
        margin = 8 * epsilon(point.dtype) * largest(rows * self._terms(point))
        return check._replace(settled=solved & (largest(self.misfit(rows * values)) <= margin))

    def _holds(self, vanishes: Array, signed: Array) -> Array:
        """An entry for each pair, inequality and equation."""
        first, second, _, equations = self.split(vanishes)
        first_sign, second_sign, inequalities, _ = self.split(signed)
        pairs = first_sign & second_sign & (first | second)
        return jnp.concatenate([pairs, inequalities, equations])

    def _is_credible(self, point: Array) -> Array:
        rows, terms = self.units.rows, self._terms(point)
        limit = GROSS * terms + residue(rows * self.c, jnp.full_like(rows, jnp.inf)) / rows

        def is_off(point: Array) -> Array:
            values = self.values(point)
            return ~self._holds(jnp.abs(values) <= limit, values >= -limit)

        first, second, *others = self.split(is_anchored(rows * self.c, rows * terms))
        anchored = jnp.concatenate([first | second, *others])
        return is_off_by_noise(is_off, point, self._greatest(point), anchored)

    def _has_unexplained_row(self, point: Array, values: Array, wanted: Array) -> Array:
        rows, terms = self.units.rows, self._terms(point)
        binding = wanted & (values <= relative_tolerance(values.dtype) * terms + self._noise(point))
        return has_unexplained_row(
            lambda sizes: rows * matvec(jnp.abs(self.K), sizes),
            rows * self.c,
            jnp.abs(point),
            point != 0,
            rows * values,
            jnp.where(binding, rows * terms, 0),
        )

    def _is_primal(self) -> Array:
        return jnp.arange(self.K.shape[1]) < self.primal

    def _terms(self, point: Array) -> Array:
        return matvec(jnp.abs(self.K), jnp.abs(point)) + jnp.abs(self.c)

    def _greatest(self, point: Array) -> Array:
        """For each unknown, and in its units, the largest of those whose rounding can reach it."""
        columns = self.units.columns
        v = point / columns
        return columns * jnp.where(self._is_primal(), largest(v[: self.primal]), largest(v))

    def _noise(self, point: Array) -> Array:
        """What rounding in the unknowns leaves in each row; see `rounding_allowance`."""
        reach = jnp.where(self.bare, 0, matvec(jnp.abs(self.K), self._greatest(point)))
        return rounding_allowance(self.units.rows * self.c, reach)

    def _within_tolerance(self, point: Array, values: Array) -> tuple[Array, Array]:
        """For each row, whether it counts as zero and whether it counts as nonnegative."""
        rows, terms, noise = self.units.rows, self._terms(point), self._noise(point)
        # Rows with room to spare say nothing of how large a solution may be.
        slack = values > relative_tolerance(values.dtype) * terms + noise
        level = jnp.maximum(largest(jnp.where(slack, 0, rows * self.c)), 1)
        # Without constants, every multiple of a solution is one.
        data = jnp.where(self.c.any(), jnp.maximum(level / rows, jnp.abs(self.c)), jnp.inf)
        return (
            within_tolerance(jnp.abs(values), terms, data, noise),
            within_tolerance(jnp.maximum(-values, 0), terms, data, noise),
        )

    def tangent(self, point: Array, change: Change, exists: Array) -> Array:
        """Keep at zero the equations and one row of each pair. Other rows that happen to be zero
        are kept so only in the directions which that leaves open."""
        fixed, at = lax.stop_gradient((self, point))
        (rows, columns), values = fixed.units, fixed.values(at)
        tight = values <= relative_tolerance(at.dtype) * fixed._terms(at) + fixed._noise(at)
        first, second, _, _ = self.split(jnp.where(tight, 0, rows * values))
        _, _, inequalities, equations = self.split(jnp.ones_like(tight))
        firm = jnp.concatenate([first <= second, first > second, ~inequalities, equations])

        shift = change.of(lambda form: form.freeze_unless(exists).values(point))
        matrix = fixed.units.balance(self.freeze_unless(exists).K)
        matrix = jnp.where(exists, matrix, jnp.eye(len(rows), len(columns), dtype=rows.dtype))
        right = jnp.where(exists, -rows * shift, 0)
        moved = solve_ranked_rows(matrix, right, firm | ~exists, tight)
        return jnp.where(exists, columns * moved, 0)

    def smoothed_tangent(
        self, point: Array, change: Change, exists: Array, smoothing: Array
    ) -> tuple[Array, Array]:
        count, paired, signed = self.ends
        if signed > paired or len(self.c) - count != len(point):
            raise NotImplementedError(
                "grad_smoothing needs as many unknowns as pairs and equations together, and no "
                "other inequalities, or there is no central path. Leave it at 0.0."
            )
        values = self.values(point)
        first, second, _, _ = self.split(self.units.rows * values)
        start = jnp.concatenate([jnp.where(first > second, values[:count], 0), point])
        box = self._as_box()
        leaves = [*jax.tree.leaves(change.of(Pairs._as_box))[:2], None]
        centre, moved = box.smoothed_tangent(start, Change(box, leaves), exists, smoothing)
        return centre[count:], moved[count:]

    def _as_box(self) -> AffineBox:
        """A square problem, with the pairs' first rows as further unknowns in front."""
        (A, B, _, E), (a, b, _, e) = self.split(self.K), self.split(self.c)
        count, size = len(a), len(self.c)
        slack = -jnp.eye(size, count, k=-count, dtype=a.dtype)
        M = jnp.concatenate([slack, jnp.concatenate([B, A, E])], axis=1)
        lower = jnp.full(size, -jnp.inf, a.dtype).at[:count].set(0)
        return AffineBox(M, jnp.concatenate([b, a, e]), lower)


class ExtendedPairs(Pairs):
    """Pairs without multipliers, whose gap is convex in the user's unknowns if it is at all."""


class VariationalPairs(Pairs):
    """The Karush-Kuhn-Tucker conditions of a variational inequality."""

    @classmethod
    def of(cls, problem: Variational) -> Self:
        W, c, G, g = problem.W, problem.c, problem.G, problem.g
        n, count = len(c), len(g) - problem.equalities
        picks = jnp.eye(count, n + len(g), k=n, dtype=c.dtype)
        equations = jnp.block([[W, -G.T], [jnp.pad(G[count:], ((0, 0), (0, len(g))))]])
        return cls(
            Affine(G[:count], g[:count]),
            Affine(picks, jnp.zeros(count, c.dtype)),
            None,
            Affine(equations, jnp.concatenate([c, g[count:]])),
            primal=n,
            reported=(Affine(W, c),),
        )

    def variational(self) -> Variational:
        n, (A, _, _, E), (a, _, _, e) = self.primal, self.split(self.K), self.split(self.c)
        G, g = jnp.concatenate([A, E[n:]])[:, :n], jnp.concatenate([a, e[n:]])
        return Variational(*self.reported[0], G, g, len(e) - n)

    def blank_certificate(self) -> Array:
        return jnp.zeros(self.K.shape[1], self.K.dtype)

    def certificate_from(self, weights: Array) -> Array:
        signed, _, _, equations = self.split(weights)
        return jnp.concatenate([equations[: self.primal], signed, equations[self.primal :]])
