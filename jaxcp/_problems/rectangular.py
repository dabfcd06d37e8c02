"""What the models with rectangular matrices share: input checks, results and advice."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxcp._base.inputs import (
    AnyArray,
    as_array,
    as_vector,
    cast,
    floating_arrays,
    on_device,
    shape_error,
)
from jaxcp._base.pytree import is_concrete
from jaxcp._base.status import Status
from jaxcp._forms.base import Form
from jaxcp._forms.block_form import BlockForm
from jaxcp._forms.large import OperatorBox
from jaxcp._forms.pairs import Pairs
from jaxcp._forms.program import Program
from jaxcp._linalg.coo import COOMatrix
from jaxcp._methods.base import Attempt, Solver
from jaxcp._policy.large import DENSE_FALLBACK, DENSE_UNLESS_TRIDIAGONAL
from jaxcp._problems.base import Problem
from jaxcp._problems.batches import vectors
from jaxcp._problems.embedding import Embedding, restate
from jaxcp._problems.matrices import entries_of, is_sparse, wants_operator

_DENSEST = 0.1  # the share of entries up to which a model counts as sparse


class Functions(NamedTuple):
    """`F = Mz + p` and `G = Nz + q`."""

    F: Array
    G: Array


class Multipliers(NamedTuple):
    """One for each row of A, which is nonnegative, and one for each row of B."""

    inequality: Array
    equality: Array


class RectangularProblem(Problem):
    """A model that reduces to complementary pairs of rows. `M` has a column for each unknown."""

    M: Array
    _form: Callable[[], BlockForm]

    _least_embedded: ClassVar[int] = DENSE_FALLBACK
    """A sparse model with no more unknowns is left to its dense methods, which reach further."""

    def _guess(self, z0: Any) -> Array:
        return vector("z0", cast(as_array("z0", z0), self.M.dtype), self.M.shape[1])

    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Form, Array | None]:
        if self.M.ndim != 2:
            raise shape_error("M", self.M.shape, "one matrix (use jax.vmap for a batch)")
        guess = None if z0 is None else self._guess(z0)
        if self._is_sparse and (solver is None or wants_operator(solver, Pairs, OperatorBox)):
            embedding = Embedding(self._with_matrices(COOMatrix.of)._form())
            if embedding.is_square and embedding.size > self._least_embedded:
                return embedding.box(), None if guess is None else embedding.start(guess)
        dense = self._with_matrices(_dense) if self._is_sparse else self
        return _form_of(dense, solver is None or Program in solver._accepts), guess

    def _restate(self, form: Form, attempt: Attempt) -> Attempt:
        if not isinstance(form, OperatorBox):
            return attempt
        return restate(self._with_matrices(COOMatrix.of)._form(), form.M, attempt)

    @property
    def _is_sparse(self) -> bool:
        return any(isinstance(value, COOMatrix) for value in vars(self).values())

    def _with_matrices(self, convert: Callable[[Any], Any]) -> Self:
        fields = vars(self).items()
        return self._replace(**{k: convert(v) for k, v in fields if v is not None and v.ndim == 2})

    def _advice(self) -> dict[int, str]:
        return {
            Status.INFEASIBLE: (
                "no point meets the sign conditions and the equations, let alone complementarity, "
                "and `certificate` proves it. Its nonzero entries mark the rows that conflict."
            ),
            Status.INVALID_INPUT: "the data hold NaN or infinity.",
        }


def _dense(matrix: Any) -> Array:
    return matrix.todense() if isinstance(matrix, COOMatrix) else matrix


@partial(jax.jit, static_argnums=1)
def _form_of(problem: RectangularProblem, is_default: bool) -> Form:
    form = problem._form()
    return form.reduced() if is_default else form.as_pairs()


def read(required: dict[str, Any], **optional: Any) -> dict[str, AnyArray]:
    """The arguments as arrays of one dtype; an optional one may be None."""
    for name, value in required.items():
        if value is None:
            raise TypeError(f"{name} must be an array of real numbers, but got None")
    return _read_keeping_sparse(required | optional)


def _read_keeping_sparse(named: dict[str, Any]) -> dict[str, Any]:
    """`floating_arrays`, except that the sparse matrices of a large, sparse model stay sparse."""
    named = {k: v.tocsr() if isinstance(v, COOMatrix) else v for k, v in named.items()}
    matrices = {k: v for k, v in named.items() if len(getattr(v, "shape", ())) == 2}
    matrices = {k: v for k, v in matrices.items() if k.isupper()}  # the others are stacked vectors
    size = sum(matrix.shape[0] for matrix in matrices.values() if matrix.shape[1] > 1)
    if size <= DENSE_UNLESS_TRIDIAGONAL:
        return floating_arrays(**named)
    sparse = {k: entries_of(k, v) for k, v in matrices.items() if is_sparse(v)}
    count = sum(
        len(sparse[k].values) if k in sparse else math.prod(v.shape) for k, v in matrices.items()
    )
    if not sparse or count > _DENSEST * size**2:
        return floating_arrays(**named)
    arrays = floating_arrays(**named | {k: entries.values for k, entries in sparse.items()})
    for name, (rows, columns, _) in sparse.items():
        values = np.array(arrays[name]) if is_concrete(arrays[name]) else arrays[name]
        arrays[name] = COOMatrix(named[name].shape, rows.copy(), columns.copy(), values).inside()
    return arrays


def matrix(
    name: str,
    array: AnyArray,
    rows: int | None = None,
    columns: int | None = None,
    *,
    batched: bool = False,
) -> Array:
    """A matrix with the given numbers of rows and columns, where None leaves one open.

    If one is open, a vector is read as a single row or column, and an empty list as none. With
    `batched`, leading axes may stay.
    """
    shape = array.shape
    if shape == ():
        array = array.reshape(1, 1)
    elif len(shape) == 1 and rows is None and columns is not None:
        array = array.reshape(1, -1) if array.size else array.reshape(0, columns)
    elif len(shape) == 1 and columns is None and rows is not None:
        array = array.reshape(-1, 1) if array.size else array.reshape(rows, 0)
    wanted = rows, columns
    has_rank = array.ndim >= 2 if batched else array.ndim == 2
    if not has_rank or any(
        w not in (None, s) for w, s in zip(wanted, array.shape[-2:], strict=True)
    ):
        sizes = ", ".join("any" if length is None else str(length) for length in wanted)
        raise shape_error(name, shape, f"a matrix of shape ({'..., ' * batched}{sizes})")
    return array if isinstance(array, COOMatrix) else on_device(array)  # type: ignore[return-value]


def vector(name: str, array: AnyArray, size: int) -> Array:
    return on_device(as_vector(name, array, size))


def two_maps(arrays: dict[str, AnyArray]) -> dict[str, Array]:
    """M, p, N and q, for `F = Mz + p` and `G = Nz + q`."""
    M = matrix("M", arrays["M"])
    p, N = vector("p", arrays["p"], len(M)), matrix("N", arrays["N"], *M.shape)
    return {"M": M, "p": p, "N": N, "q": vector("q", arrays["q"], len(M))}


def constraints(
    arrays: dict[str, AnyArray], columns: int, batch: dict[str, Any] | None = None
) -> dict[str, Array | None]:
    """A, a, B and b, of which each matrix comes with its vector or not at all.

    A model that takes leading axes passes a and b as the user gave them in `batch`.
    """
    checked: dict[str, Array | None] = dict.fromkeys("AaBb")
    for upper, lower in "Aa", "Bb":
        if (arrays[upper] is None) != (arrays[lower] is None):
            given, missing = (lower, upper) if arrays[upper] is None else (upper, lower)
            raise ValueError(f"{missing} is None, but an array was expected since {given} is given")
        if arrays[upper] is not None:
            rows = matrix(upper, arrays[upper], columns=columns, batched=bool(batch))
            offsets, count = arrays[lower], rows.shape[-2]
            if batch:
                offsets = on_device(vectors(lower, batch[lower], offsets, count, rows.ndim > 2))
            checked |= {upper: rows, lower: offsets if batch else vector(lower, offsets, count)}
    return checked


def or_empty(rows: Array | None, offsets: Array | None, like: Array) -> tuple[Any, Any]:
    """The constraints, or none of them with as many columns as `like`."""
    if rows is None:
        return np.zeros((0, like.shape[1]), like.dtype), np.zeros(0, like.dtype)
    return rows, offsets
