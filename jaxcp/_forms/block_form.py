"""The models with pairs of rows, in the blocks that the user gave.

Nothing here is assembled or scaled, so a first stage and a derivative pay only for what they use.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import finite_or_zero
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import largest
from jaxcp._forms.degenerate import resolution
from jaxcp._forms.paired import Conditions, Paired, Pins
from jaxcp._forms.pairs import Affine, Pairs
from jaxcp._linalg.conjugate import Adapted
from jaxcp._linalg.dense import magnitude_matvec, matmul, matvec
from jaxcp._linalg.least_norm import solve_submatrix
from jaxcp._linalg.saddle import FactoredSaddle, Saddle


class Arithmetic(NamedTuple):
    """How to evaluate a row: as it is, or as the sum of its terms' magnitudes."""

    times: Callable[[Array, Array], Array]
    plain: Callable[[Array], Array]

    def affine(self, matrix: Array, point: Array, offset: Array) -> Array:
        return self.times(matrix, point) + self.plain(offset)


_VALUES = Arithmetic(matvec, lambda x: x)
_TERMS = Arithmetic(lambda matrix, x: magnitude_matvec(matrix, jnp.abs(x)), jnp.abs)


class BlockForm(Paired):
    """The points and the rows are those of `assemble()`."""

    @property
    @abc.abstractmethod
    def zeros(self) -> Array:
        """Zeros in the shape of a point."""

    @property
    def primal(self) -> int:
        """How many of the unknowns are the user's; the rest are multipliers."""
        return len(self.zeros)

    @abc.abstractmethod
    def rows(self, point: Array, arithmetic: Arithmetic) -> Conditions: ...

    @abc.abstractmethod
    def assemble(self) -> Pairs: ...

    @abc.abstractmethod
    def reduced(self) -> "BlockForm | Pairs":
        """The form for the default methods: this one with its factors, if its shape allows."""

    def conditions(self, point: Array) -> Conditions:
        return self.rows(point, _VALUES)

    def terms(self, point: Array) -> Conditions:
        return self.rows(point, _TERMS)

    def constants(self) -> Conditions:
        """The rows at the origin."""
        nothing = _VALUES._replace(times=lambda matrix, x: jnp.zeros(len(matrix), x.dtype))
        return self.rows(self.zeros, nothing)

    def starting_point(self, guess: Array | None) -> Array:
        if guess is None:
            return self.zeros
        return jnp.pad(finite_or_zero(guess), (0, len(self.zeros) - self.primal))

    def blank_certificate(self) -> Array:
        return jnp.zeros(sum(map(len, jax.eval_shape(self.constants))), self.zeros.dtype)

    def freeze_unless(self, exists: Array) -> Self:
        # The derivative in a matrix is the finite point, so a shared matrix can stay shared.
        return self

    def as_pairs(self) -> Pairs:
        return self.assemble()

    def zero_members(self, point: Array) -> tuple[Array, Array]:
        # Multipliers may all be rounding noise, which only the constants that they balance show.
        multipliers = jnp.maximum(largest(point), largest(self.constants().equations))
        greatest = jnp.where(
            jnp.arange(len(point)) < self.primal, largest(point[: self.primal]), multipliers
        )
        rows, reach = self.conditions(point), self.terms(greatest)
        first, second = (rows[i] < resolution(point.dtype) * reach[i] for i in (0, 1))
        return first | (rows.first <= 0), second | (rows.second <= 0)


class Reducible(abc.ABC):
    """A form that one elimination turns into a box problem.

    A singular block makes that problem undefined, or wrong, and so fails the form's own screening.
    """

    @abc.abstractmethod
    def box(self) -> AffineBox: ...

    @abc.abstractmethod
    def to_box(self, point: Array) -> Array:
        """A start for the box problem, with the same unknowns on their bounds."""

    @abc.abstractmethod
    def from_box(self, answer: Array, f: Array) -> Array:
        """The point for an answer to the box problem, and the value of its function there."""


def eliminate(matrix: Array, right: Affine) -> Affine:
    """`matrix^-1 right`, with no derivative. Under `vmap`, what is shared is computed once."""
    return _eliminate(*lax.stop_gradient((matrix, right)))


def _solve_together(matrix: Array, right: Affine) -> Affine:
    both = jnp.linalg.solve(matrix, jnp.column_stack(right))
    return Affine(both[:, :-1], both[:, -1])


_eliminate = custom_vmap(_solve_together)


@_eliminate.def_vmap
def _eliminate_each(
    size: int, batched: list[Any], matrix: Array, right: Affine
) -> tuple[Affine, Affine]:
    """One call to LAPACK is faster than two, unless that would solve for shared columns anew."""
    if batched[0] or batched[1].matrix:
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(batched))
        return jax.vmap(_solve_together, axes)(matrix, right), Affine(True, True)  # type: ignore[arg-type]
    both = jnp.linalg.solve(matrix, right.matrix), jnp.linalg.solve(matrix, right.offset.T).T
    return Affine(*both), Affine(False, True)  # type: ignore[arg-type]


def without_residue(values: Array, terms: Array) -> Array:
    """Zeros where the terms cancel: rounding would break a condition that has no constant."""
    return jnp.where(jnp.abs(values) <= 32 * epsilon(values.dtype) * jnp.abs(terms), 0, values)


def solve_square(matrix: Array, right: Array, exists: Array) -> Array:
    moved = solve_submatrix(
        matrix, jnp.broadcast_to(exists, right.shape), jnp.where(exists, right, 0)
    )
    return jnp.where(exists, moved, 0)


def solve_with_multipliers(
    W: Array,
    G: Array,
    R: Array | None,
    pins: Pins,
    pairs: Array,
    equations: Array,
    exists: Array,
    adapted: Adapted | None = None,
) -> Array:
    """`solve_pinned`, where the leading rows of `Gz` pair with their multipliers y, and the
    equations are `Wz - R'y` and then the other rows. R is None if it is G."""
    n, others = len(W), (0, len(G) - len(pairs))
    pairs, equations = jnp.where(exists, pairs, 0), jnp.where(exists, equations, 0)
    active = jnp.pad(pins.first, others, constant_values=True) & exists
    across, right, give = G if R is None else R, jnp.concatenate([pairs, equations[n:]]), None
    known = jnp.where(active, 0, right)
    if pins.give is not None:
        # A loose row's multiplier follows from z, and so acts as a spring.
        give = jnp.pad(pins.give, others)
        springs = jnp.where(active, 0, give)
        W, give = W + matmul(across.T * springs[None, :], G), give - springs
    # At a solution the multipliers that are held do not depend on the data.
    loads = equations[:n] if pins.give is None else equations[:n] + matvec(known, across)
    chosen = jnp.concatenate([jnp.broadcast_to(exists, (n,)), active])
    saddle = Saddle(W, G, R, give) if adapted is None else FactoredSaddle(W, G, adapted)
    moved = solve_submatrix(saddle, chosen, jnp.concatenate([loads, right]))
    if pins.give is not None:
        moved += jnp.pad(known - springs * matvec(G, moved[:n]), (n, 0))
    return jnp.where(exists, moved, 0)
