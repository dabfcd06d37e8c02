"""Sparse matrices and functions `v -> Mv`, as users hold them, turned into operators."""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcp._base.inputs import AnyArray, shape_error
from jaxcp._base.pytree import is_concrete
from jaxcp._base.status import Status
from jaxcp._forms.large import DENSE_ON_REQUEST
from jaxcp._linalg.direct import Triplets
from jaxcp._linalg.operators import MatrixFree, Operator
from jaxcp._linalg.pattern import Route, place
from jaxcp._linalg.sparse import (
    SparseMatrix,
    from_known_pattern,
    from_placement,
    from_traced_pattern,
)
from jaxcp._methods.base import Solver
from jaxcp._policy.large import (
    ALWAYS_DENSE,
    DENSE_UNLESS_TRIDIAGONAL,
    is_narrow,
    is_tridiagonal,
)
from jaxcp._xla.function import Function

_CAUSES: dict[int, str] = {
    Status.MAX_STEPS: (
        "the solve was cut short, and z is the best point seen. The problem may be ill conditioned "
        "or not monotone: check its signs."
    ),
    Status.STALLED: (
        "the methods for large problems made no progress, and z is the best point seen. If the "
        "residual is large, there may be no solution, or the problem may not be monotone: check "
        "its signs."
    ),
}


def large_advice(matrix: Operator, *, has_preconditioner: bool) -> dict[int, str]:
    hint = ""
    route = matrix.route if isinstance(matrix, SparseMatrix) else Route.ITERATE
    if route is Route.ITERATE and not (has_preconditioner or is_narrow(matrix)):
        cause = "The matrix is a function, or its factor would be too large for memory, "
        hint = f" {cause}so it was only iterated on. A preconditioner may help."
    return {status: text + hint for status, text in _CAUSES.items()}


class Given(NamedTuple):
    """A sparse matrix as it came, padding included. `values` has leading axes in a batch."""

    size: int
    rows: AnyArray
    columns: AnyArray
    values: AnyArray

    def stored(self, values: AnyArray, *, may_factor: bool = False) -> SparseMatrix:
        """The square matrix, given its values in the problem's dtype."""
        if values.ndim > 1:
            # Positions that are shared stay known, and so keep their faster storage.
            axis = None if self.rows.ndim == 1 else 0
            rows, columns = (
                each if axis is None else jnp.broadcast_to(each, values.shape)
                for each in (self.rows, self.columns)
            )

            def one(rows: Array, columns: Array, values: Array) -> SparseMatrix:
                return self._replace(rows=rows, columns=columns).stored(
                    values, may_factor=may_factor
                )

            return jax.vmap(one, (axis, axis, 0))(rows, columns, values)
        if not is_concrete((self.rows, self.columns)):
            return from_traced_pattern(self.size, self.rows, self.columns, values)
        rows, columns = np.asarray(self.rows), np.asarray(self.columns)
        values = np.asarray(values) if is_concrete(values) else values
        inside = (rows >= 0) & (rows < self.size) & (columns >= 0) & (columns < self.size)
        if not inside.all():
            rows, columns, values = rows[inside], columns[inside], values[inside]
        return (_routed if may_factor else from_known_pattern)(self.size, rows, columns, values)


def _routed(size: int, rows: np.ndarray, columns: np.ndarray, values: Any) -> SparseMatrix:
    """The matrix in the storage that suits the way in which it will be solved."""
    on_diagonal = (rows == columns) & (values != 0 if isinstance(values, np.ndarray) else True)
    is_full = bool(np.bincount(rows[on_diagonal], minlength=size).all())
    matrix = None
    if is_full or np.abs(rows.astype(np.int64) - columns).max(initial=0) <= 1:
        # A band or a stencil shows in its storage, which spares the largest problems an analysis.
        matrix = from_known_pattern(size, rows, columns, values)
        if matrix.is_narrow or not matrix.others:
            return matrix if matrix.is_narrow else matrix._replace(route=Route.ITERATE_FIRST)
    placement = place(size, rows, columns)
    route = placement.pattern.route(is_full)
    if route is Route.FACTOR:
        return from_placement(placement, values)
    return (matrix or from_known_pattern(size, rows, columns, values))._replace(route=route)


def is_sparse(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return False
    module = sys.modules.get("jax.experimental.sparse")  # slow to import, and then not in use
    kinds = () if module is None else (module.BCOO, module.BCSR, module.CSR, module.CSC, module.COO)
    return scipy.sparse.issparse(value) or isinstance(value, kinds)


def is_large_sparse(value: Any) -> bool:
    return is_sparse(value) and len(value.shape) > 1 and value.shape[-1] > ALWAYS_DENSE


def triplets(name: str, matrix: Any) -> Given:
    if matrix.shape[-2] != matrix.shape[-1]:
        raise shape_error(name, matrix.shape, "a square matrix (n, n)")
    return Given(matrix.shape[-1], *entries_of(name, matrix))


def entries_of(name: str, matrix: Any) -> Triplets:
    """The entries as the matrix's own library reads them. Padding lies outside the matrix."""
    if scipy.sparse.issparse(matrix):
        if matrix.ndim != 2:
            raise shape_error(name, matrix.shape, "one sparse matrix (use jax.vmap for a batch)")
        entries = matrix.tocoo()
        if entries.dtype.kind in "biu":  # repeats add up in that dtype, where True + True is True
            entries = entries.tocsr().tocoo()
        return Triplets(entries.row, entries.col, entries.data)
    *positions, values = _jax_entries(matrix)

    def wrapped(indices: AnyArray, length: int) -> AnyArray:
        indices = (np.asarray(indices) if is_concrete(indices) else indices).astype(np.int32)
        return indices + np.int32(length) * (indices < 0).astype(np.int32)

    rows, columns = map(wrapped, positions, matrix.shape[-2:])
    return Triplets(rows, columns, values)


def _jax_entries(matrix: Any) -> Triplets:
    kind = type(matrix).__name__
    if kind == "COO":
        return Triplets(matrix.row, matrix.col, matrix.data)
    if kind in ("CSR", "CSC"):
        lines = _expand(matrix.indptr, len(matrix.data))
        rows, columns = (lines, matrix.indices) if kind == "CSR" else (matrix.indices, lines)
        return Triplets(rows, columns, matrix.data)
    if kind == "BCSR" and matrix.n_batch == matrix.n_dense == 0:
        return Triplets(_expand(matrix.indptr, matrix.nse), matrix.indices, matrix.data)
    matrix = matrix.to_bcoo() if kind == "BCSR" else matrix
    if (matrix.n_batch, matrix.n_dense) != (matrix.ndim - 2, 0):
        matrix = matrix.update_layout(n_batch=matrix.ndim - 2, n_dense=0, on_inefficient=None)
    indices = np.asarray(matrix.indices) if is_concrete(matrix.indices) else matrix.indices
    first = indices.reshape(math.prod(indices.shape[:-2]), *indices.shape[-2:])[:1]
    if first.size == indices.size or (isinstance(first, np.ndarray) and (indices == first).all()):
        indices = first[0]
    values = matrix.data
    if values.shape[:-1] != matrix.shape[:-2]:
        values = jnp.broadcast_to(values, (*matrix.shape[:-2], matrix.nse))
    return Triplets(indices[..., 0], indices[..., 1], values)


def _expand(pointers: Array, count: int) -> AnyArray:
    """The row of each entry of a compressed matrix; padding gets the row after the last."""
    if is_concrete(pointers):
        return np.cumsum(np.bincount(np.asarray(pointers)[1:], minlength=count)[:count])
    ends = jnp.zeros(count, jnp.int32).at[pointers[1:]].add(1, mode="drop")
    return jnp.cumsum(ends, dtype=jnp.int32)


def is_better_dense(size: int, matrices: list[SparseMatrix]) -> bool:
    return size <= DENSE_UNLESS_TRIDIAGONAL and not all(map(is_tridiagonal, matrices))


def wants_operator(solver: Solver | None, dense: type, large: type) -> bool:
    """Whether the named solver takes only the `large` one of a problem's two forms."""
    if solver is None:
        return False
    return issubclass(large, solver._accepts) and not issubclass(dense, solver._accepts)


def wants_dense(solver: Solver | None, dense: type, large: type, size: int) -> bool:
    """Whether it takes only the `dense` one. That is an error if the problem is too large."""
    if solver is None or wants_operator(solver, dense, large):
        return False
    if issubclass(dense, solver._accepts) and size > DENSE_ON_REQUEST:
        raise TypeError(
            f"{type(solver).__name__} needs a dense matrix, and {size:,} unknowns are too many to "
            f"make one (the limit is {DENSE_ON_REQUEST:,}). Use NewtonKrylov, SparseInteriorPoint "
            "or the default (solver=None)"
        )
    return issubclass(dense, solver._accepts)


@jax.jit
def densify(matrix: Operator) -> Array:
    """The dense array, leading axes included. A function that is not linear gives NaN."""
    if len(matrix.shape) > 2:
        return jax.vmap(densify)(matrix)
    if isinstance(matrix, MatrixFree):
        return jnp.where(matrix.is_linear(), matrix.todense(), jnp.nan)
    return matrix.todense()


def vector_function(name: str, function: Callable[[Array], Any], example: Any) -> Function:
    """A function from vectors like `example` to such vectors, though perhaps of a wider dtype."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of a vector, but got {type(function).__name__}")
    try:
        return Function(partial(_checked_call, name, function), example)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            f"{name} must be written with jax.numpy, but it hands its argument to NumPy or SciPy"
        ) from None


def _checked_call(name: str, function: Callable[[Array], Any], vector: Array) -> Array:
    result = jnp.asarray(function(vector))
    if result.shape not in (vector.shape, (*vector.shape, 1)):
        raise shape_error(f"the result of {name}", result.shape, str(vector.shape))
    if jnp.iscomplexobj(result):
        raise TypeError(f"{name} must return real numbers, but its dtype is {result.dtype}")
    wider = result.dtype.kind == "f" and result.dtype.itemsize > vector.dtype.itemsize
    return result.reshape(-1).astype(result.dtype if wider and name == "M" else vector.dtype)
