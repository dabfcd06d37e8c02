"""Affine expressions in blocks of unknowns, such as `M @ z + q - A.T @ y`, kept unevaluated."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._forms.pairs import Affine
from jaxcp._linalg.coo import COOMatrix
from jaxcp._linalg.dense import magnitude_matvec, matmul, matvec


class Term(NamedTuple):
    """`sign * matrix @ operand`. In the place of a matrix, a `range` selects rows."""

    sign: int
    matrix: Any
    operand: "Expression"


@dataclasses.dataclass(frozen=True, eq=False)
class Expression:
    """Some of the unknowns, or else a sum of terms and a constant."""

    length: int
    positions: range | None = None
    """Those of the unknowns in the point, if the expression is nothing else."""
    terms: tuple[Term, ...] = ()
    constant: Any = None

    __array_ufunc__ = None  # NumPy then leaves `matrix @ expression` to this class

    @classmethod
    def unknowns(cls, start: int, length: int) -> "Expression":
        return cls(length, range(start, start + length))

    def __rmatmul__(self, matrix: Any) -> "Expression":
        return Expression(len(matrix), terms=(Term(1, matrix, self),))

    def __getitem__(self, rows: slice) -> "Expression":
        chosen = range(self.length)[rows]
        if self.positions is not None:
            return Expression(len(chosen), self.positions[rows])
        return Expression(len(chosen), terms=(Term(1, chosen, self),))

    def __add__(self, constant: Any) -> "Expression":
        assert self.constant is None
        return Expression(self.length, terms=self.summands, constant=constant)

    def __sub__(self, other: "Expression") -> "Expression":
        assert other.constant is None
        negated = (term._replace(sign=-term.sign) for term in other.summands)
        return Expression(self.length, None, (*self.summands, *negated), self.constant)

    @property
    def summands(self) -> tuple[Term, ...]:
        return self.terms if self.positions is None else (Term(1, range(self.length), self),)

    def __call__(self, point: Array) -> Array:
        if self.positions is not None:
            return _product(self.positions, point)
        parts = [] if self.constant is None else [self.constant]
        for sign, matrix, operand in self.terms:
            value = _product(matrix, operand(point))
            parts.append(value if sign > 0 else -value)
        return sum(parts[1:], parts[0])

    def magnitudes(self, sizes: Array) -> Array:
        """The sum of the terms' magnitudes, given those of the unknowns."""
        if self.positions is not None:
            return self(sizes)
        parts = [] if self.constant is None else [jnp.abs(self.constant)]
        for _, matrix, operand in self.terms:
            product = _product if isinstance(matrix, range) else magnitude_matvec
            parts.append(product(matrix, operand.magnitudes(sizes)))
        return sum(parts[1:], parts[0])

    def at_origin(self, dtype: Any) -> Array:
        parts = [] if self.constant is None else [self.constant]
        for sign, matrix, operand in self.terms:
            if operand.positions is None:
                value = _product(matrix, operand.at_origin(dtype))
                parts.append(value if sign > 0 else -value)
        return sum(parts[1:], parts[0]) if parts else jnp.zeros(self.length, dtype)

    def dense(self, dtype: Any) -> Affine:
        """As one matrix, with columns up to the last unknown that it reads."""
        zeros = jnp.zeros(self.length, dtype)
        if self.positions is not None:
            start, stop = self.positions.start, self.positions.stop
            return Affine(jnp.eye(self.length, stop, start, dtype), zeros)
        total = Affine(jnp.zeros((self.length, 0), dtype), zeros)
        for sign, matrix, operand in self.terms:
            if isinstance(matrix, range):
                term = Affine(*(_product(matrix, x) for x in operand.dense(dtype)))
            elif operand.positions is not None:
                term = Affine(jnp.pad(matrix, ((0, 0), (operand.positions.start, 0))), zeros)
            else:
                both = _product_without_noise(matrix, jnp.column_stack(operand.dense(dtype)))
                term = Affine(both[:, :-1], both[:, -1])
            width = max(total.matrix.shape[1], term.matrix.shape[1])
            slopes = total.widened(width).matrix + sign * term.widened(width).matrix
            total = Affine(slopes, total.offset + sign * term.offset)
        return (
            total if self.constant is None else Affine(total.matrix, total.offset + self.constant)
        )


def _product(matrix: Any, x: Array) -> Array:
    if isinstance(matrix, range):
        return lax.slice_in_dim(x, matrix.start, matrix.stop)
    return matrix @ x if isinstance(matrix, COOMatrix) else matvec(matrix, x)


def _product_without_noise(left: Array, right: Array) -> Array:
    """The product, with zeros where its terms cancel: scaling would magnify their rounding."""
    product = matmul(left, right)
    noise = 4 * epsilon(product.dtype) * matmul(jnp.abs(left), jnp.abs(right))
    return product - lax.stop_gradient(jnp.where(jnp.abs(product) <= noise, product, 0))
