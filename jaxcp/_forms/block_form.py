"""The models with pairs of rows, in the blocks that the user gave.

Nothing here is assembled or scaled, so a first stage and a derivative pay only for what they use.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import finite_or_zero
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.paired import Conditions, Paired
from jaxcp._forms.pairs import Affine, Pairs
from jaxcp._linalg.dense import magnitude_matvec, matvec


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

    def as_pairs(self) -> Pairs:
        return self.assemble()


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
