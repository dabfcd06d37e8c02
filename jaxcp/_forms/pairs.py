"""Complementarity between pairs of affine rows, beside inequalities and equations."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import all_finite, finite_or_zero
from jaxcp._forms.base import largest
from jaxcp._forms.paired import Conditions, Paired
from jaxcp._forms.units import Units, at_level, unit_rows
from jaxcp._linalg.dense import matmul, matvec
from jaxcp._linalg.least_squares import damped_least_squares


class Affine(NamedTuple):
    """A map of the leading unknowns: as many as the matrix has columns."""

    matrix: Array
    offset: Array

    def __call__(self, point: Array) -> Array:
        return matvec(self.matrix, point[: self.matrix.shape[1]]) + self.offset

    def after(self, inner: "Affine") -> "Affine":
        return Affine(matmul(self.matrix, inner.matrix), self(inner.offset))

    def widened(self, columns: int) -> "Affine":
        extra = columns - self.matrix.shape[1]
        return Affine(jnp.pad(self.matrix, ((0, 0), (0, extra))), self.offset)

    def without_infinity(self) -> "Affine":
        """Rows that must be nonnegative. An infinite one is no constraint, and becomes `1 >= 0`."""
        absent = self.offset == jnp.inf
        blank = absent[:, None] & jnp.isfinite(self.matrix)
        return Affine(jnp.where(blank, 0, self.matrix), jnp.where(absent, 1, self.offset))


class Pairs(Paired):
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
    singletons: Array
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
        K = jnp.concatenate([block.widened(width).matrix for block in blocks])
        c = jnp.concatenate([offset for _, offset in blocks])
        count = len(first.offset)
        ends = count, 2 * count, len(c) - len(equations.offset)
        self._assign(K=K, c=c, ends=ends, primal=primal, reported=reported)

        K, c = lax.stop_gradient((K, c))
        singletons = ((K != 0).sum(axis=1) == 1) & (c == 0)
        units = unit_rows(K, c, singletons, primal)
        self._assign(
            singletons=singletons,
            units=at_level(units, c, largest(self.natural_residual(units.rows * c))),
        )

    def split(self, rows: Array) -> Conditions:
        return Conditions(*jnp.split(rows, self.ends))

    def conditions(self, point: Array) -> Conditions:
        return self.split(self.values(point))

    def values(self, point: Array) -> Array:
        return matvec(self.K, point) + self.c

    def natural_residual(self, values: Array) -> Array:
        return self.split(values).natural_residual()

    def evaluate(self, point: Array) -> tuple[Array, ...]:
        return tuple(function(point) for function in self.reported)

    def is_valid(self) -> Array:
        return all_finite((self.K, self.c, self.reported))

    def blank_certificate(self) -> Array:
        return jnp.zeros_like(self.c)

    def certificate_from(self, weights: Array) -> Array:
        """What the user sees of weights on the rows that prove them to conflict."""
        return weights

    def starting_point(self, guess: Array | None) -> Array:
        """The user's unknowns, followed by the multipliers that suit them best."""
        extra = self.K.shape[1] - self.primal
        if guess is None:
            return jnp.zeros(self.K.shape[1], self.K.dtype)
        point = jnp.pad(finite_or_zero(guess), (0, extra))
        if not extra:
            return point
        values, precision = self.values(point), epsilon(point.dtype) ** 0.5
        slack, _, inequalities, equations = self.split(values > precision * self.terms(point))
        never = jnp.zeros_like(slack), jnp.zeros_like(inequalities)
        wanted = jnp.concatenate([never[0], slack, never[1], jnp.ones_like(equations)])
        matrix = jnp.where(wanted[:, None], self.units.balance(self.K)[:, self.primal :], 0)
        fitted = damped_least_squares(matrix, -self.units.rows * values, jnp.array(precision**2))
        fitted = finite_or_zero(fitted * self.units.columns[self.primal :])
        return point.at[self.primal :].set(fitted)

    def snap_to_zero(self, point: Array) -> Array:
        """Put at zero exactly the unknowns that an iteration only brings close to it."""
        v, values = point / self.units.columns, self.units.rows * self.values(point)
        first, second, inequalities, equations = self.split(values)
        smaller = first <= second
        parts = smaller, ~smaller, jnp.zeros(inequalities.shape, bool), equations == equations
        is_active = jnp.concatenate(parts) | (values < 0)
        zeroed = ((self.K != 0) & (is_active & self.singletons)[:, None]).any(axis=0)
        # Where the user's unknowns all tend to zero, no relative test would ever pass.
        own = ~(self.K[:, self.primal :] != 0).any(axis=1)
        is_tiny = largest(v[: self.primal]) <= 32 * epsilon(v.dtype) * jnp.maximum(largest(v), 1)
        is_tiny &= ~(is_active & own & (self.c != 0)).any()
        return jnp.where(zeroed | (is_tiny & self.is_primal()), 0, point)

    def is_primal(self) -> Array:
        return jnp.arange(self.K.shape[1]) < self.primal

    def terms(self, point: Array) -> Array:
        return matvec(jnp.abs(self.K), jnp.abs(point)) + jnp.abs(self.c)

    def as_pairs(self) -> Self:
        return self
