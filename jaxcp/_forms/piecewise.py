"""The piecewise linear equation `q + sum H_i p_i(y) = 0` of the extended horizontal LCP.

The pieces of y are `p_0 = -w` and `p_i = x_i`, and `H_0 = M`. A point holds the pieces and not
their sum y, in which a small `x_2` would be lost beside a large `d_1`.
"""

import itertools
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.pytree import all_finite
from jaxcp._forms.base import Change, Form, largest
from jaxcp._forms.box import finite_or_zero
from jaxcp._forms.large import OperatorBox
from jaxcp._forms.pairs import Affine, Pairs
from jaxcp._linalg.derived import Block, Mixture
from jaxcp._linalg.least_norm import solve_submatrix
from jaxcp._linalg.operators import Stored
from jaxcp._linalg.scaling import power_of_two
from jaxcp._linalg.systems import Scaled, solve_differentiably


class Piecewise(Form):
    matrices: tuple[Stored, ...]
    q: Array
    widths: Array

    def __init__(self, matrices: tuple[Stored, ...], q: Array, widths: Array) -> None:
        self._assign(matrices=matrices, q=q, widths=widths)

    def pieces(self, point: Array) -> Array:
        return point.reshape(len(self.matrices), len(self.q))

    @property
    def tops(self) -> Array:
        """The largest value of each piece."""
        zeros = jnp.zeros_like(self.q)[None]
        return jnp.concatenate([zeros, self.widths, zeros + jnp.inf])

    def advance(self, point: Array, change: Array | float, units: Array | None = None) -> Array:
        """The pieces of `y + change`, where y is the sum of the pieces, each in its `units`."""
        scale = jnp.ones_like(self.tops) if units is None else units
        pieces, tops = scale * self.pieces(point), scale * self.tops
        above = list(itertools.accumulate(pieces[::-1]))[::-1]
        room = itertools.accumulate(tops[:-1] - pieces[:-1])
        moved = [jnp.minimum(above[0] + change, 0)]
        full = moved[0] == 0
        for i, below in enumerate(room, 1):
            moved.append(jnp.where(full, jnp.clip(above[i] - below + change, 0, tops[i]), 0))
            full &= moved[i] == tops[i]
        return (jnp.stack(moved) / scale).ravel()

    def phases(self, point: Array) -> tuple[Array, Array]:
        """Which pieces are full, and which one moves with y. At a kink that is the upper one."""
        full = self.pieces(point) >= self.tops
        return full, ~full & jnp.concatenate([jnp.ones_like(full[:1]), full[:-1]])

    def balance(self) -> tuple[Array, Array]:
        """Weights for the rows, and powers of two for the pieces, that bring all H_i near one."""

        def sweep(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
            columns = [H.absolute().transposed_product(scales[0]) for H in self.matrices]
            units = power_of_two(jnp.stack(columns))
            sums = Mixture(self.matrices, 1 / units).magnitude(jnp.ones_like(self.q))
            return len(units) / power_of_two(sums), units

        return lax.fori_loop(0, 3, sweep, (jnp.ones_like(self.q), jnp.ones_like(self.tops)))

    def starting_point(self, guess: Array | None) -> Array:
        if guess is None:
            return jnp.zeros(self.tops.size, self.q.dtype)
        return finite_or_zero(self.advance(finite_or_zero(guess), 0.0))

    def evaluate(self, point: Array) -> Array:
        terms = (H @ piece for H, piece in zip(self.matrices, self.pieces(point), strict=True))
        return sum(terms, jnp.zeros_like(self.q)) + self.q

    def violation(self, point: Array, f: Array) -> Array:
        pieces, (full, _) = self.pieces(point), self.phases(point)
        ordered = (pieces[1:] == 0) | ((pieces[1:] > 0) & full[:-1])
        admissible = (pieces <= self.tops).all(axis=0) & ordered.all(axis=0)
        return jnp.where(admissible & jnp.isfinite(f), jnp.abs(f), jnp.inf)

    def residual(self, point: Array, f: Array) -> Array:
        return largest(self.violation(point, f))

    def tangent(self, point: Array, change: Change, exists: Array) -> Array:
        full, moving = self.phases(point)
        held = jnp.where(full & exists, change.of(lambda form: form.tops), 0)
        shift = change.of(Piecewise.evaluate, (point, held.ravel()))
        slope = Mixture(self.matrices, moving.astype(point.dtype))
        chosen, right = jnp.broadcast_to(exists, self.q.shape), jnp.where(exists, -shift, 0)
        if slope.is_dense:
            moved = solve_submatrix(slope.todense(), chosen, right)
        else:
            moved = solve_differentiably(Scaled.of, Block(slope, chosen), right)
        return jnp.where(moving & exists, moved[None], held).ravel()

    def freeze_unless(self, exists: Array) -> Self:
        # The derivative in a matrix is a finite piece, so no NaN arises.
        return self

    def is_valid(self) -> Array:
        return all_finite(self) & (self.widths > 0).all()

    @property
    def outer_matrices(self) -> tuple[Stored, ...]:
        """All but H_1. If m <= 2 and these are diagonal and positive, this is a box problem."""
        return self.matrices[0], *self.matrices[2:]

    def as_box(self) -> OperatorBox:
        upper = self.widths[0] if len(self.widths) else None
        return OperatorBox(self.matrices[1], self.q, None, upper)

    def as_pairs(self) -> Pairs:
        """The same conditions, in which the room above each piece pairs with the next piece."""
        n, dtype = len(self.q), self.q.dtype
        pieces = jnp.eye(self.tops.size, dtype=dtype)
        room = Affine(-pieces[:-n], self.tops[:-1].ravel())
        following = Affine(pieces[n:], jnp.zeros(len(pieces) - n, dtype))
        equations = Affine(jnp.hstack([H.todense() for H in self.matrices]), self.q)
        return Pairs(room, following, None, equations, primal=len(pieces), reported=())

    def from_box(self, x: Array, f: Array) -> Array:
        """The point with `x_1 = x`, in which w and `x_2` take up what they can of `H_1 x + q`."""
        first, *last = (finite_or_zero(-f / H.diagonal()) for H in self.outer_matrices)
        beyond = [jnp.where(x >= self.widths[0], jnp.maximum(each, 0), 0) for each in last]
        return jnp.concatenate([jnp.where(x <= 0, jnp.minimum(first, 0), 0), x, *beyond])


def example_box(form: Piecewise) -> OperatorBox:
    """The shapes of `form.as_box()`."""
    return jax.eval_shape(Piecewise.as_box, form)
