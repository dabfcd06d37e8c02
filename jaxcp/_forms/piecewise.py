"""The piecewise linear equation `q + sum H_i p_i(y) = 0` of the extended horizontal LCP.

The pieces of y are `p_0 = -w` and `p_i = x_i`, and `H_0 = M`. A point holds the pieces and not
their sum y, in which a small `x_2` would be lost beside a large `d_1`.
"""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcp._base.pytree import all_finite, finite_or_zero
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import largest
from jaxcp._forms.block_form import Reducible
from jaxcp._forms.large import OperatorBox
from jaxcp._forms.paired import Conditions, Paired
from jaxcp._forms.pairs import Affine, Pairs
from jaxcp._linalg.dense import SMALL, matmul, matvec
from jaxcp._linalg.derived import Mixture
from jaxcp._linalg.operators import Stored
from jaxcp._linalg.scaling import power_of_two
from jaxcp._xla.target import on_cpu

LARGEST_AS_PAIRS = 200
"""Unknowns in all, up to which it is affordable to factor `as_pairs()` many times."""


class Piecewise(Paired):
    """The room above each piece pairs with the next piece."""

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
            columns = [H.transposed_magnitude(scales[0]) for H in self.matrices]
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
        pieces, tops = list(self.pieces(point)), (0, *self.widths, jnp.inf)
        admissible = jnp.isfinite(f) & (pieces[0] <= 0)
        for i, piece in enumerate(pieces[1:]):
            follows_a_full_one = (piece > 0) & (pieces[i] >= tops[i])
            admissible &= (piece <= tops[i + 1]) & ((piece == 0) | follows_a_full_one)
        return jnp.where(admissible, jnp.abs(f), jnp.inf)

    def residual(self, point: Array, f: Array) -> Array:
        return largest(self.violation(point, f))

    def conditions(self, point: Array) -> Conditions:
        pieces, tops = self.pieces(point), self.tops[:-1]
        room = jnp.where(jnp.isfinite(jnp.cumsum(tops, axis=0)), tops - pieces[:-1], jnp.inf)
        return Conditions(room.ravel(), pieces[1:].ravel(), point[:0], self.evaluate(point))

    def blank_certificate(self) -> Array:
        return jnp.zeros_like(self.q)

    def is_valid(self) -> Array:
        return all_finite((self.matrices, self.q)) & (self.widths > 0).all()

    @property
    def outer_matrices(self) -> tuple[Stored, ...]:
        """All but H_1. If m <= 2 and these are diagonal and positive, this is a box problem."""
        return self.matrices[0], *self.matrices[2:]

    def as_box(self) -> OperatorBox:
        upper = self.widths[0] if len(self.widths) else None
        return OperatorBox(self.matrices[1], self.q, None, upper)

    def as_pairs(self) -> Pairs:
        n, dtype = len(self.q), self.q.dtype
        pieces = jnp.eye(self.tops.size, dtype=dtype)
        room = Affine(-pieces[:-n], self.conditions(jnp.zeros(len(pieces), dtype)).first)
        following = Affine(pieces[n:], jnp.zeros(len(pieces) - n, dtype))
        # A piece beyond an infinite width must not help even where complementarity is left out.
        reachable = jnp.pad(room.offset, (n, 0)) < jnp.inf
        matrix = jnp.hstack([H.todense() for H in self.matrices])
        room = room.without_infinity()
        equations = Affine(jnp.where(reachable[None], matrix, 0), self.q)
        return Pairs(room, following, None, equations, primal=len(pieces), reported=())

    def from_box(self, answer: Array, f: Array) -> Array:
        return self.beside(answer, f, [H.diagonal() for H in self.outer_matrices])

    def beside(self, x: Array, f: Array, slopes: Sequence[Array]) -> Array:
        """The point with `x_1 = x`, in which w and `x_2` take up what they can of f."""
        first, *last = (finite_or_zero(-f / slope) for slope in slopes)
        beyond = [jnp.where(x >= self.widths[0], jnp.maximum(each, 0), 0) for each in last]
        pieces = [jnp.where(x <= 0, jnp.minimum(first, 0), 0), x, *beyond]
        return jnp.concatenate(lax.optimization_barrier(pieces))  # fused, it would not vectorise

    def reduced(self) -> "Piecewise":
        """The form for the default methods."""
        is_dense = all(H.is_dense for H in self.matrices)
        if not is_dense or len(self.matrices) > 3 or not self.q.size:
            return self
        return ReducedPiecewise(self)


class ReducedPiecewise(Piecewise, Reducible):
    """A dense problem with m <= 2, beside the box problem in `x_1` that dividing by M leaves.

    That is exact if the columns of `H_2` are positive multiples of M's, and else it gives a start.
    """

    divided: Affine
    """H_1 and q. In a batch of small problems, H_1 may still wait for its division."""
    inverse: Array
    """That of M, or the identity if M is diagonal."""
    is_waiting: Array
    slopes: Array
    """The diagonals of the outer matrices, after the division."""

    def __init__(self, form: Piecewise) -> None:
        super().__init__(form.matrices, form.q, form.widths)
        (M, H, *last), q = lax.stop_gradient(([H.todense() for H in form.matrices], form.q))
        identity = jnp.eye(len(q), dtype=q.dtype)
        is_needed = (jnp.sign(M) != identity).any()
        inverse = lax.cond(is_needed, lambda: jnp.linalg.inv(M), lambda: identity)
        divide = _divide_if_shared if len(q) <= SMALL else _divide
        is_waiting, entries = divide(is_needed, inverse, H)
        self._assign(
            divided=Affine(entries.reshape(H.shape), matvec(q, inverse.T)),
            inverse=inverse,
            is_waiting=is_waiting,
            slopes=jnp.stack([(inverse * each.T).sum(axis=1) for each in (M, *last)]),
        )

    @property
    def primal(self) -> int:
        return len(self.matrices) * len(self.q)

    def constants(self) -> Conditions:
        return Conditions(self.q[:0], self.q[:0], self.q[:0], self.q)

    def assemble(self) -> Piecewise:
        return Piecewise(self.matrices, self.q, self.widths)

    def box(self) -> AffineBox:
        H, q = self.divided

        def divide() -> Array:
            if on_cpu():  # a native kernel can hold no product of matrices
                return lax.map(lambda row: matvec(row, H), self.inverse)
            return matmul(self.inverse, H)

        M = lax.cond(self.is_waiting, divide, lambda: H) if len(q) <= SMALL else H
        return AffineBox(M, q, None, self.widths[0] if len(self.widths) else None)

    def to_box(self, point: Array) -> Array:
        return self.pieces(point)[1]

    def from_box(self, answer: Array, f: Array) -> Array:
        return self.beside(answer, f, list(self.slopes))


def _divide(is_needed: Array, inverse: Array, H: Array) -> tuple[Array, Array]:
    """Whether the division is still to be done, and the entries of H.

    They are flat, or XLA would reorder a batch of them to suit the product's layout.
    """
    return jnp.array(False), lax.cond(is_needed, lambda: matmul(inverse, H).ravel(), H.ravel)


_divide_if_shared = custom_vmap(_divide)


@_divide_if_shared.def_vmap
def _leave_to_each_instance(
    size: int, batched: list[bool], is_needed: Array, inverse: Array, H: Array
) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    """The branch would copy the whole batch, even where there is nothing to divide by."""
    return (is_needed, lax.collapse(H, H.ndim - 2)), (batched[0], batched[2])


def example_box(form: Piecewise) -> OperatorBox:
    """The shapes of `form.as_box()`."""
    return jax.eval_shape(Piecewise.as_box, form)
