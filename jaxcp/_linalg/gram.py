"""The Hessians of sums of squares, which for sparse matrices are applied and never formed."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxcp._base.precision import epsilon
from jaxcp._linalg.krylov import System, conjugate_gradients, dot, norm
from jaxcp._linalg.operators import Dense, Operator, Stored
from jaxcp._linalg.scaling import power_of_two


def sum_over(matrices: Stored, term: Callable[..., Array], *rows: Array) -> Array:
    """The sum of `term(M_j, *rows_j)`, which is linear in the rows, for one M or a stack."""
    if len(matrices.shape) == 2:
        return term(matrices, *(each.sum(axis=0) for each in rows))
    zeros = jnp.zeros_like(rows[-1][0])
    return lax.scan(lambda total, one: (total + term(*one), None), zeros, (matrices, *rows))[0]


class Term(NamedTuple):
    """The Hessian of `sum_j (xx_j x^2 + 2 xf_j x f_j + ff_j f_j^2) / 2`, where `f_j = M_j x`."""

    M: Stored
    xx: Array
    xf: Array
    ff: Array

    def product(self, x: Array) -> Array:
        def of_one(M: Stored, xx: Array, xf: Array, ff: Array) -> Array:
            f = M @ x
            return xx * x + xf * f + M.transposed_product(xf * x + ff * f)

        return sum_over(self.M, of_one, *self[1:])

    def diagonal(self) -> Array:
        def of_one(M: Stored, xx: Array, xf: Array, ff: Array) -> Array:
            squares = M.map(lambda rows, columns, values: values * values)
            return xx + 2 * xf * M.diagonal() + squares.transposed_product(ff)

        return sum_over(self.M, of_one, *self[1:])


class SparseHessian(Operator):
    terms: tuple[Term, ...]

    def __init__(self, *terms: Term) -> None:
        self._assign(terms=terms)

    @property
    def example(self) -> Any:
        return jax.ShapeDtypeStruct(self.terms[0].ff.shape[-1:], self.terms[0].ff.dtype)

    def __add__(self, other: "SparseHessian") -> "SparseHessian":
        return SparseHessian(*self.terms, *other.terms)

    def __matmul__(self, x: Array) -> Array:
        return reduce(operator.add, (term.product(x) for term in self.terms))

    def transposed_product(self, x: Array) -> Array:
        return self @ x

    def magnitude(self, x: Array) -> Array:
        terms = (Term(term.M.absolute(), *map(jnp.abs, term[1:])) for term in self.terms)
        return SparseHessian(*terms) @ x

    def diagonal(self) -> Array:
        return reduce(operator.add, (term.diagonal() for term in self.terms))


def as_operator(hessian: Array | SparseHessian) -> Operator:
    return hessian if isinstance(hessian, Operator) else Dense(hessian)


def solve_definite(matrix: Operator, free: Array, shift: Array | float, right: Array) -> Array:
    """Solve with the free block of `matrix + diag(shift)`; the other unknowns are zero.

    If the block is indefinite, a dense one gives NaN. Conjugate gradients stop at the first
    direction of negative curvature, so their result still has a positive product with `right`.
    """
    eps = epsilon(right.dtype)
    scale = jnp.where(free, lax.rsqrt(jnp.abs(matrix.diagonal() + shift)), 0)
    system = matrix.scaled(scale, scale, jnp.where(free, shift * scale * scale + 10 * eps, 1))
    right = scale * right
    if matrix.is_dense:
        factor = lax.linalg.cholesky(system.todense(), symmetrize_input=False)
        return scale * cho_solve((factor, True), right)

    def product(x: Array) -> Array:
        image = system @ x
        return jnp.where(dot(x, image) > 0, image, 0)

    unit = power_of_two(jnp.abs(right).max())  # so that no square underflows
    target = eps**0.25 * norm(right / unit)
    x, _ = conjugate_gradients(System(product, product, lambda x: x), right / unit, target)
    return unit * scale * x
