"""The models with pairs of rows. Each states its conditions once, in the blocks that the user gave.

The first stage, its check and the derivative work on those blocks. Later stages get them assembled
into one dense matrix, and `_problems/embedding.py` makes a box problem of sparse ones.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import finite_or_zero
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.expressions import Expression
from jaxcp._forms.paired import Conditions, Paired
from jaxcp._forms.pairs import Affine, Pairs


class Statement(NamedTuple):
    """`first` and `second` are nonnegative and complementary, and `equations` are zero."""

    first: Expression
    second: Expression
    equations: tuple[Expression, ...]
    reported: tuple[Expression, ...]
    """What `Solution.f` holds."""
    inequalities: Expression | None = None
    """Further rows that are nonnegative."""
    multipliers: tuple[Expression, ...] = ()
    """The free unknowns that go with each block of equations, if they are not in that order."""

    def map(self, function: Callable[[Expression], Array]) -> Conditions:
        first, second = function(self.first), function(self.second)
        inequalities = first[:0] if self.inequalities is None else function(self.inequalities)
        equations = jnp.concatenate(list(map(function, self.equations)))
        return Conditions(first, second, inequalities, equations)


class BlockForm(Paired):
    """The points and the rows are those of `assemble()`."""

    _assembled: ClassVar[type[Pairs]] = Pairs

    @abc.abstractmethod
    def statement(self) -> Statement: ...

    @abc.abstractmethod
    def reduced(self) -> "BlockForm | Pairs":
        """The form for the default methods: this one with its factors, if its shape allows."""

    @property
    @abc.abstractmethod
    def zeros(self) -> Array:
        """Zeros in the shape of a point."""

    @property
    def primal(self) -> int:
        """How many of the unknowns are the user's; the rest are multipliers."""
        return len(self.zeros)

    def evaluate(self, point: Array) -> tuple[Array, ...]:
        return tuple(function(point) for function in self.statement().reported)

    def conditions(self, point: Array) -> Conditions:
        return self.statement().map(lambda rows: rows(point))

    def terms(self, point: Array) -> Conditions:
        """For each row, the sum of its terms' magnitudes."""
        sizes = jnp.abs(point)
        return self.statement().map(lambda rows: rows.magnitudes(sizes))

    def constants(self) -> Conditions:
        """The rows at the origin."""
        return self.statement().map(lambda rows: rows.at_origin(self.zeros.dtype))

    def starting_point(self, guess: Array | None) -> Array:
        if guess is None:
            return self.zeros
        return jnp.pad(finite_or_zero(guess), (0, len(self.zeros) - self.primal))

    def blank_certificate(self) -> Array:
        return jnp.zeros(sum(map(len, jax.eval_shape(self.constants))), self.zeros.dtype)

    def certificate_from(self, weights: Conditions) -> Array:
        """What the user sees of weights on the rows that prove them to conflict."""
        return jnp.concatenate(weights)

    def as_pairs(self) -> Pairs:
        statement, width = self.statement(), len(self.zeros)

        def dense(rows: Expression) -> Affine:
            return rows.dense(self.zeros.dtype).widened(width)

        sides = statement.inequalities
        equations = zip(*map(dense, statement.equations), strict=True)
        return self._assembled(
            dense(statement.first).without_infinity(),
            dense(statement.second),
            None if sides is None else dense(sides).without_infinity(),
            Affine(*map(jnp.concatenate, equations)),
            primal=self.primal,
            reported=tuple(rows.dense(self.zeros.dtype) for rows in statement.reported),
        )

    def assemble(self) -> "BlockForm | Pairs":
        return self.as_pairs()


class Reducible(abc.ABC):
    """A form that one elimination turns into a box problem.

    A singular block makes that problem undefined, or wrong, and so fails the form's own check.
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


def zero_if_cancelled(values: Array, terms: Array) -> Array:
    """Zeros where the terms cancel: rounding would break a condition that has no constant."""
    return jnp.where(jnp.abs(values) <= 32 * epsilon(values.dtype) * jnp.abs(terms), 0, values)
