"""The derivative of a box problem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.pytree import finite_or_zero
from jaxcp._derivative.barrier import smoothed_tangent
from jaxcp._derivative.degenerate import Linearised, choose_active, rounding
from jaxcp._derivative.rule import Change, Rule, unguarded
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import largest
from jaxcp._forms.box import Box
from jaxcp._forms.paired import Conditions, resolution
from jaxcp._linalg.block import masked
from jaxcp._linalg.dense import diagonal_matrix, magnitude_matvec, matvec
from jaxcp._linalg.least_norm import solve_submatrix
from jaxcp._linalg.scaling import equilibrate


class BoxRule(Rule):
    """The free unknowns keep their rows of f at zero, and the others follow their bounds."""

    form: Box

    def tangent(self, point: Array, change: Change, exists: Array) -> Array:
        form, free = self.form, self.free_unknowns(point, exists) & exists

        def f(form: Box, z: Array = point) -> Array:
            return self.freeze(form, exists).smooth_evaluate(z)

        if form.is_orthant or not change.moves(lambda form: (form.lower, form.upper)):
            held, shift = form.zeros, change.of(f)
        else:
            lower, upper = change.of(lambda form: form.bounds)
            held = jnp.where(exists & ~free, jnp.where(self.is_at_upper(point), upper, lower), 0)
            shift = change.of(f, (point, held))
        frozen = self._replace(form=self.freeze(form, exists))
        return jnp.where(free, frozen.solve_free(point, free, jnp.where(free, -shift, 0)), held)

    def smoothed_tangent(
        self, point: Array, change: Change, exists: Array, smoothing: Array
    ) -> tuple[Array, Array]:
        return smoothed_tangent(self._replace(factors=None), point, change, exists, smoothing)

    def is_at_upper(self, point: Array) -> Array:
        """Whether the upper bound is the nearer. Where they meet, the sign of f decides."""
        form, z = lax.stop_gradient((self.form, point))
        lower, upper = form.bounds
        return jnp.where(lower == upper, form.evaluate(z) < 0, upper - z < z - lower)

    def free_unknowns(self, solution: Array, exists: Array) -> Array:
        """Those whose rows the derivative keeps at zero."""
        rule, z = lax.stop_gradient((self, solution))
        box = LinearBox(*rule.linear_part(z), rule.form.lower, rule.form.upper)
        return ~choose_active(box, z, exists)

    def linear_part(self, z: Array) -> tuple[Array, Array]:
        """J and c, for which `Jx + c` is f near z."""
        jacobian = finite_or_zero(self.form.jacobian(z))
        return jacobian, self.form.evaluate(z) - matvec(jacobian, z)

    def solve_free(self, z: Array, free: Array, right: Array, shift: Array | None = None) -> Array:
        """Solve with the Jacobian's block of free rows and columns; zero for the other unknowns.

        `shift`, which may be huge, is added to the diagonal.
        """
        if shift is None:
            return solve_submatrix(self.form.jacobian(z), free, right)
        slopes = self.typical_slopes(z)
        # Dividing by the shift keeps the rows comparable, which row pivoting relies on.
        weight = lax.stop_gradient(slopes / (slopes + shift))
        matrix = weight[:, None] * (self.form.jacobian(z) + diagonal_matrix(shift))
        return solve_submatrix(matrix, free, weight * right)

    def typical_slopes(self, z: Array) -> Array:
        """For each row, a rough positive rate at which f changes with the row's own unknown."""
        magnitudes = jnp.abs(finite_or_zero(self.form.jacobian(self.form.interior(z))))
        slopes = jnp.diagonal(magnitudes)
        slopes = jnp.where(slopes > 0, slopes, magnitudes.max(axis=1, initial=0))
        return jnp.where(slopes > 0, slopes, 1)


class AffineBoxRule(BoxRule):
    form: AffineBox
    freeze = staticmethod(unguarded)

    def linear_part(self, z: Array) -> tuple[Array, Array]:
        return self.form.M, self.form.q


class LinearBox(NamedTuple):
    """A box problem as pairs: each unknown's distance to its nearer bound, and its row of f."""

    jacobian: Array
    constant: Array
    lower: Array | None
    upper: Array | None

    def _pairs(self, z: Array) -> tuple[Array, Array, Array]:
        """The distances, the signs of the ways into the box, and which unknowns are not fixed."""
        below = z if self.lower is None else z - self.lower
        above = jnp.full_like(z, jnp.inf) if self.upper is None else self.upper - z
        inward = jnp.where(below <= above, 1, -jnp.ones_like(z))
        return jnp.minimum(below, above), inward, below + above > 0

    def small_members(self, z: Array) -> tuple[Array, Array]:
        (gaps, _, can_move), size = self._pairs(z), largest(z)
        f = matvec(self.jacobian, z) + self.constant
        reach = magnitude_matvec(self.jacobian, jnp.ones_like(z)) * size
        vanishes = can_move & (jnp.abs(f) <= resolution(z.dtype) * reach)
        return (gaps == 0) | (vanishes & (gaps <= rounding(z.dtype, 16) * size)), vanishes | (
            gaps > 0
        )

    def linearise(self, z: Array) -> Linearised:
        (gaps, inward, _), (_, is_tight) = self._pairs(z), self.small_members(z)
        f = matvec(self.jacobian, z) + self.constant
        terms = magnitude_matvec(self.jacobian, jnp.abs(z)) + jnp.abs(self.constant)
        block = masked(self.jacobian, is_tight)
        rows, columns = equilibrate(block)
        block = (inward * rows)[:, None] * block * columns[None, :]
        f, terms = (jnp.where(is_tight, rows * x, 1) for x in (inward * f, terms))
        return Linearised(
            Conditions(diagonal_matrix(inward), block, block[:0], block[:0]),
            Conditions(gaps / columns, f, z[:0], z[:0]),
            Conditions(jnp.abs(z) / columns, terms, z[:0], z[:0]),
            jnp.ones(len(z), bool),
        )
