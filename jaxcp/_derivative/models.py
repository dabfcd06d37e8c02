"""The linearised conditions of each model with pairs, solved in the model's own blocks."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import select
from jaxcp._derivative.central import ActiveSet
from jaxcp._derivative.paired import PairedRule
from jaxcp._derivative.rule import Change, Rule, unguarded
from jaxcp._forms.base import largest
from jaxcp._forms.block_form import BlockForm
from jaxcp._forms.cone import Cone
from jaxcp._forms.extended import Extended
from jaxcp._forms.horizontal import Horizontal
from jaxcp._forms.paired import Conditions, resolution
from jaxcp._forms.pairs import Pairs
from jaxcp._forms.piecewise import LARGEST_AS_PAIRS, Piecewise
from jaxcp._forms.units import Units
from jaxcp._linalg.dense import diagonal_matrix, matmul, matvec
from jaxcp._linalg.derived import Block, Mixture
from jaxcp._linalg.least_norm import solve_submatrix
from jaxcp._linalg.least_squares import solve_ranked_rows
from jaxcp._linalg.saddle import Saddle
from jaxcp._linalg.systems import Scaled, solve_differentiably


class PairsRule(PairedRule):
    """Any shape, by least squares."""

    form: Pairs

    def small_members(self, point: Array) -> tuple[Array, Array]:
        return self.form.split(self._is_small(point))[:2]

    def _is_small(self, point: Array) -> Array:
        form, (rows, columns) = self.form, self.form.units
        values, reach = rows * form.values(point), form.terms(columns * largest(point / columns))
        return values <= resolution(point.dtype) * rows * reach + 4 * largest(
            form.natural_residual(values)
        )

    def tangent(self, point: Array, change: Change, exists: Array) -> Array:
        shift = self.shift(point, change, exists)
        return self.fit(point, self.active(point, exists), shift, exists)

    def fit(self, point: Array, first: Array, shift: Conditions, exists: Array) -> Array:
        """Keep at zero the equations and one row of each pair. Other rows that happen to be zero
        are kept so only in the directions which that leaves open."""
        _, _, inequalities, equations = self.form.split(jnp.ones(len(self.form.c), bool))
        hard = jnp.concatenate([first, ~first, ~inequalities, equations])
        soft = lax.stop_gradient(self)._is_small(lax.stop_gradient(point))
        K, right = self.freeze(self.form, exists).K, -jnp.concatenate(shift)
        return _solve_rows(K, right, self.form.units, hard, soft, exists)

    def solve_linearised(
        self, point: Array, active: ActiveSet, pairs: Array, equations: Array, exists: Array
    ) -> Array:
        form = self.freeze(self.form, exists)
        (A, B, _, E), rows = form.split(form.K), form.split(form.units.rows)
        first, second = active.weights(pairs.dtype)
        K = jnp.concatenate([first[:, None] * A + second[:, None] * B, E])
        sizes = lax.stop_gradient(first / rows.first + second / rows.second)
        units = form.units._replace(rows=jnp.concatenate([1 / sizes, rows.equations]))
        hard = jnp.ones(len(K), bool)
        return _solve_rows(K, jnp.concatenate([pairs, equations]), units, hard, hard, exists)


class BlockRule(PairedRule):
    form: BlockForm
    freeze = staticmethod(unguarded)

    def small_members(self, point: Array) -> tuple[Array, Array]:
        # Multipliers may all be rounding noise, which only the constants that they balance show.
        multipliers = jnp.maximum(largest(point), largest(self.form.constants().equations))
        greatest = jnp.where(
            jnp.arange(len(point)) < self.form.primal,
            largest(point[: self.form.primal]),
            multipliers,
        )
        rows, reach = self.form.conditions(point), self.form.terms(greatest)
        first, second = (rows[i] < resolution(point.dtype) * reach[i] for i in (0, 1))
        return first | (rows.first <= 0), second | (rows.second <= 0)


class ConeRule(BlockRule):
    form: Cone
    freeze = staticmethod(Rule.freeze)  # R and F multiply each other

    def solve_linearised(
        self, point: Array, active: ActiveSet, pairs: Array, equations: Array, exists: Array
    ) -> Array:
        form, n = self.freeze(self.form, exists), self.form.primal
        W, R, G = form.G.matrix, form.R, matmul(form.R, form.F.matrix)
        pairs, equations = jnp.where(exists, pairs, 0), jnp.where(exists, equations, 0)
        others = 0, len(R) - len(pairs)
        faces, rhs = jnp.split(equations, [len(R) - len(pairs)])
        rows = jnp.pad(active.first, others, constant_values=True) & exists
        right, D = jnp.concatenate([pairs, faces]), None
        if active.ratio is not None:
            # An inactive row's multiplier follows from z, and is eliminated.
            D = jnp.pad(active.ratio, others)
            weights, known = jnp.where(rows, 0, D), jnp.where(rows, 0, right)
            W = W + matmul(R.T * weights[None, :], G)
            D = D - weights
            rhs = rhs + matvec(known, R)
        chosen = jnp.concatenate([jnp.broadcast_to(exists, (n,)), rows])
        moved = solve_submatrix(Saddle(W, G, R, D), chosen, jnp.concatenate([rhs, right]))
        if active.ratio is not None:
            moved += jnp.pad(known - weights * matvec(G, moved[:n]), (n, 0))
        return jnp.where(exists, moved, 0)


class ExtendedRule(BlockRule):
    form: Extended

    def tangent(self, point: Array, change: Change, exists: Array) -> Array:
        """A tight side inequality gets a slack in small units. If the other rows leave directions
        open, the least-norm solution then uses those to keep the side at zero."""
        sides, n = self.form.sides.matrix, len(point)
        if not len(sides):
            return super().tangent(point, change, exists)
        active, shift = ActiveSet(self.active(point, exists)), self.shift(point, change, exists)
        form, z = lax.stop_gradient((self.form, point))
        sizes, rows = jnp.abs(form.sides.matrix).sum(axis=1), form.sides(z)
        reach = sizes * largest(z) + jnp.abs(form.sides.offset)
        is_tight = ((rows < resolution(z.dtype) * reach) | (rows <= 0)) & (sizes > 0)
        slacks = diagonal_matrix(epsilon(z.dtype) ** 0.25 * sizes)
        matrix = jnp.block([[self._matrix(active), jnp.zeros_like(sides.T)], [sides, slacks]])
        chosen = jnp.pad(is_tight, (n, 0), constant_values=True) & exists
        right = -jnp.concatenate([active.combine(shift), shift.equations, shift.inequalities])
        moved = solve_submatrix(matrix, chosen, jnp.where(chosen, right, 0))
        return jnp.where(exists, moved[:n], 0)

    def solve_linearised(
        self, point: Array, active: ActiveSet, pairs: Array, equations: Array, exists: Array
    ) -> Array:
        return solve_square(self._matrix(active), jnp.concatenate([pairs, equations]), exists)

    def _matrix(self, active: ActiveSet) -> Array:
        F, G = self.form.F.matrix, self.form.G.matrix
        first, second = active.weights(F.dtype)
        return jnp.concatenate(
            [first[:, None] * F + second[:, None] * G, self.form.equations.matrix]
        )


class HorizontalRule(BlockRule):
    form: Horizontal

    def solve_linearised(
        self, point: Array, active: ActiveSet, pairs: Array, equations: Array, exists: Array
    ) -> Array:
        n, (by_x, by_y) = len(pairs), active.weights(pairs.dtype)
        free = 0, self.form.N.shape[1] - n
        # Each pair has one way left to move: x by `by_y` and y by `-by_x`.
        own = jnp.pad(self.form.M * by_y[None, :], ((0, 0), free))
        matrix = own + self.form.N * jnp.pad(by_x, free, constant_values=1)[None, :]
        x = jnp.where(active.first & exists, pairs, 0)
        y = jnp.where(~active.first & exists, pairs, 0)
        if active.ratio is not None:
            equations += matvec(self.form.N[:, :n], y) - matvec(self.form.M, x)
        moved = solve_square(matrix, equations, exists)
        return jnp.concatenate([x + by_y * moved[:n], y - by_x * moved[:n], -moved[n:]])


class PiecewiseRule(PairedRule):
    form: Piecewise
    freeze = staticmethod(unguarded)

    def small_members(self, point: Array) -> tuple[Array, Array]:
        full, following = self.form.phases(point)[0][:-1], jnp.abs(self.form.pieces(point)[1:])
        return full.ravel(), following.ravel() <= resolution(point.dtype) * largest(point)

    def likely_active(self, point: Array) -> Array:
        return self.small_members(point)[0]

    def active(self, point: Array, exists: Array) -> Array:
        if len(point) > LARGEST_AS_PAIRS:
            return self.likely_active(point)
        return super().active(point, exists)

    def solve_linearised(
        self, point: Array, active: ActiveSet, pairs: Array, equations: Array, exists: Array
    ) -> Array:
        shape = len(self.form.matrices) - 1, len(self.form.q)
        full, pairs = active.first.reshape(shape), jnp.where(exists, pairs, 0).reshape(shape)
        ratio = (
            jnp.zeros(shape, pairs.dtype) if active.ratio is None else active.ratio.reshape(shape)
        )

        def spread(moving: Array, pairs: Array) -> Array:
            """The change in each piece, from that in the lowest one that is not full."""
            pieces = [moving]
            for i in range(len(full)):
                pieces.append(jnp.where(full[i], moving, pairs[i] + ratio[i] * pieces[i]))
            for i in reversed(range(len(full))):
                pieces[i] = jnp.where(full[i], ratio[i] * pieces[i + 1] - pairs[i], pieces[i])
            return jnp.stack(pieces)

        zeros = jnp.zeros_like(self.form.q)
        known, slopes = spread(zeros, pairs), spread(zeros + 1, jnp.zeros(shape, zeros.dtype))
        right = equations - sum(
            H @ piece for H, piece in zip(self.form.matrices, known, strict=True)
        )
        matrix = Mixture(self.form.matrices, slopes)
        if matrix.is_dense:
            moved = solve_square(matrix.todense(), right, exists)
        else:
            block = Block(matrix, jnp.broadcast_to(exists, self.form.q.shape))
            moved = solve_differentiably(Scaled.of, block, jnp.where(exists, right, 0))
        return jnp.where(exists, known + slopes * moved[None], 0).ravel()


def _solve_rows(
    K: Array, right: Array, units: Units, hard: Array, soft: Array, exists: Array
) -> Array:
    units = select(exists, lax.stop_gradient(units), Units(*map(jnp.ones_like, units)))
    matrix = jnp.where(exists, units.balance(K), jnp.eye(len(K), K.shape[1], dtype=K.dtype))
    moved = solve_ranked_rows(
        matrix, jnp.where(exists, units.rows * right, 0), hard | ~exists, soft
    )
    return jnp.where(exists, units.columns * moved, 0)


def solve_square(matrix: Array, right: Array, exists: Array) -> Array:
    moved = solve_submatrix(
        matrix, jnp.broadcast_to(exists, right.shape), jnp.where(exists, right, 0)
    )
    return jnp.where(exists, moved, 0)
