"""A sparse model as one square box problem, in which no matrix is multiplied or inverted.

Of each complementary pair, one member is an unknown with a lower bound of zero, and the other is
its row. Each equation is the row of a free unknown. Where a pair has no unknown for a member, or a
matrix multiplies a whole expression, a further unknown copies that expression.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._base.inputs import AnyArray, on_device
from jaxcp._base.pytree import is_concrete
from jaxcp._forms.base import largest
from jaxcp._forms.block_form import BlockForm
from jaxcp._forms.expressions import Expression
from jaxcp._forms.large import OperatorBox
from jaxcp._forms.paired import Conditions
from jaxcp._linalg.coo import COOMatrix, concatenate
from jaxcp._methods.base import Attempt
from jaxcp._problems.matrices import Given


class _BlockRow(NamedTuple):
    """The box problem's rows for the unknowns at `positions` are `sign * expression`."""

    positions: range
    expression: Expression
    sign: int = 1

    def part(self, vector: Array) -> Array:
        return vector[self.positions.start : self.positions.stop]


class Embedding:
    """The box problem's unknowns are those of the form, and then the copies."""

    def __init__(self, form: BlockForm) -> None:
        statement = form.statement()
        self.form, self.dtype, self.size = form, form.zeros.dtype, len(form.zeros)
        self.copies: dict[Expression, Expression] = {}
        self.definitions: list[_BlockRow] = []
        free, equations = range(self.size), list(statement.equations)

        first, second = statement.first, statement.second
        self.is_first_bounded = first.positions is not None or second.positions is None
        bounded, row = (first, second) if self.is_first_bounded else (second, first)
        if bounded.positions is None:
            bounded = self._copy(first)
            equations.insert(0, first - bounded)
        assert bounded.positions is not None
        self.pairs = _BlockRow(bounded.positions, self._expanded(row))

        lengths = [each.length for each in equations]
        taken = len(self.pairs.positions) if self.pairs.positions.start < len(free) else 0
        self.is_square = sum(lengths) == len(free) - taken and statement.inequalities is None
        # The equations take the free unknowns in turn, unless the model says otherwise.
        starts, start = [], 0
        for length in lengths:
            start += taken * (start == self.pairs.positions.start)
            starts.append(start)
            start += length
        starts = [each.positions.start for each in statement.multipliers] or starts  # type: ignore[union-attr]
        self.equations = [
            _with_positive_diagonal(range(start, start + each.length), self._expanded(each))
            for start, each in zip(starts, equations, strict=True)
        ]

    def _copy(self, expression: Expression) -> Expression:
        self.copies[expression] = Expression.unknowns(self.size, expression.length)
        self.size += expression.length
        return self.copies[expression]

    def _expanded(self, expression: Expression) -> Expression:
        """The expression, in which matrices multiply nothing but unknowns."""
        terms = []
        for term in expression.terms:
            operand = term.operand
            if isinstance(term.matrix, range):
                operand = self._expanded(operand)
            elif operand.positions is None:
                if operand not in self.copies:
                    copy = self._copy(operand)
                    self.definitions.append(_BlockRow(copy.positions, operand - copy, -1))  # type: ignore[arg-type]
                operand = self.copies[operand]
            terms.append(term._replace(operand=operand))
        return Expression(
            expression.length, expression.positions, tuple(terms), expression.constant
        )

    def box(self) -> OperatorBox:
        blocks, constants, lower, upper = [], [], [], []
        rows = [self.pairs, *self.equations, *self.definitions]
        for row in sorted(rows, key=lambda each: each.positions.start):
            matrix, constant = self._sparse(row.expression)
            least, most = (np.full(len(matrix), x, self.dtype) for x in (-math.inf, math.inf))
            if row is self.pairs:
                least = np.zeros_like(least)
            if row is self.pairs and not self.is_first_bounded:
                # A constraint with an infinite constant is switched off, as is its multiplier.
                xp, is_off = np if is_concrete(constant) else jnp, constant == math.inf
                constant, most = xp.where(is_off, 0, constant), xp.where(is_off, 0, most)
            blocks.append((row.positions.start, 0, matrix if row.sign > 0 else -matrix))
            constants.append(row.sign * constant)
            lower.append(least)
            upper.append(most)
        whole = COOMatrix.from_blocks((self.size, self.size), blocks)
        given = Given(self.size, whole.rows, whole.columns, whole.values)
        vectors = (on_device(concatenate(parts)) for parts in (constants, lower, upper))
        return OperatorBox(given.stored(whole.values, may_factor=True), *vectors)

    def _sparse(self, expression: Expression) -> tuple[COOMatrix, AnyArray]:
        """The matrix and the constant of an expression that is `_expanded`."""
        shape, blocks = (expression.length, self.size), []
        constant = np.zeros(expression.length, self.dtype)
        if expression.constant is not None:
            constant = concatenate([expression.constant])
        for sign, matrix, operand in expression.summands:
            start = 0 if operand.positions is None else operand.positions.start
            if not isinstance(matrix, range):
                block = COOMatrix.of(matrix)
            elif operand.positions is not None or not matrix:
                block = COOMatrix.identity(len(matrix), self.dtype)
            else:
                whole, offsets = self._sparse(operand)
                block = COOMatrix.from_blocks(shape, [(-matrix.start, 0, whole)]).inside()
                constant = constant + sign * offsets[matrix.start : matrix.stop]
            blocks.append((0, start, block if sign > 0 else -block))
        return COOMatrix.from_blocks(shape, blocks), constant

    def start(self, guess: Array) -> Array:
        point = jnp.pad(guess, (0, len(self.form.zeros) - len(guess)))
        return jnp.concatenate([point, *(expression(point) for expression in self.copies)])


def _with_positive_diagonal(positions: range, equations: Expression) -> _BlockRow:
    """An equation has no sign of its own, and the sparse methods expect a monotone matrix."""
    own = (term.sign for term in equations.terms if term.operand.positions == positions)
    return _BlockRow(positions, equations, next(own, 1))


@jax.jit
def restate(form: BlockForm, matrix: Any, attempt: Attempt) -> Attempt:
    """An attempt on the box problem with this matrix, as one on the form."""
    embedding, point, y = Embedding(form), attempt.point[: len(form.zeros)], attempt.certificate
    assert y is not None
    # What the weighted rows leave of a bounded unknown is the weight on that member of the pair.
    members = -embedding.pairs.part(matrix.transposed_product(y)), embedding.pairs.part(y)
    first, second = members if embedding.is_first_bounded else members[::-1]
    stated = embedding.equations[len(embedding.equations) - len(form.statement().equations) :]
    equations = jnp.concatenate([row.sign * row.part(y) for row in stated])
    return attempt._replace(
        point=point,
        f=form.evaluate(point),
        residual=lax.stop_gradient(largest(form.conditions(point).natural_residual())),
        certificate=form.certificate_from(Conditions(first, second, y[:0], equations)),
    )
