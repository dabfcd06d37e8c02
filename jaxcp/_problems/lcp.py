"""The linear complementarity problem with box bounds."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._base.inputs import (
    AnyArray,
    as_array,
    cast,
    floating_arrays,
    on_device,
    shape_error,
)
from jaxcp._base.status import Status
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import Form
from jaxcp._forms.large import OperatorBox
from jaxcp._linalg.operators import Dense, MatrixFree, Operator
from jaxcp._methods.base import Solver
from jaxcp._policy.large import DENSE_UNLESS_TRIDIAGONAL
from jaxcp._problems.base import BatchAxis
from jaxcp._problems.batches import batch_shape, first_axis, vectors
from jaxcp._problems.bounds import BoundedProblem, stored_bounds
from jaxcp._problems.matrices import (
    densify,
    is_better_dense,
    is_large_sparse,
    large_advice,
    triplets,
    vector_function,
    wants_dense,
    wants_operator,
)

_RANKS = {"M": 2, "q": 1, "_lower": 1, "_upper": 1, "_preconditioner": 2}
_NOT_LINEAR = (
    "the data hold NaN or infinity, a lower bound is above its upper bound, or the function M is "
    "not linear. A constant term belongs in q, and a nonlinear function in an MCP."
)


class LCP(BoundedProblem):
    """Find `lower <= z <= upper` complementary to `f = Mz + q`.

    That is, `f_i >= 0` where `z_i` is at its lower bound, `f_i <= 0` at its upper bound, and
    `f_i = 0` in between. Leading axes of the arrays broadcast, and make a batch.

    Args:
        M: Shape (..., n, n): an array, a sparse matrix (scipy.sparse, BCOO or BCSR), or a linear
            JAX function `v -> Mv`, which may close over arrays. Only a small M is ever made dense.
        q: Shape (..., n); a column (n, 1) is read as a vector.
        lower: A scalar or shape (..., n); may be `-inf`.
        upper: The same; may be `inf`, or equal to `lower`.
        preconditioner: A linear JAX function that approximates `v -> M^-1 v`. It speeds up the
            iterative solves of a large problem, and changes no answer.
    """

    M: Any
    q: Array
    _preconditioner: MatrixFree | None = None

    def __init__(
        self,
        M: Any,
        q: Any,
        lower: Any = 0.0,
        upper: Any = math.inf,
        *,
        preconditioner: Callable[[Array], Array] | None = None,
    ) -> None:
        lower, upper = stored_bounds(lower, upper)
        for name, value in ("M", M), ("q", q):
            if value is None:
                raise TypeError(f"{name} must be an array of real numbers, but got None")
        matrix, arrays = _reader(M)(M, q=q, lower=lower, upper=upper)
        vector = _vectors("q", q, arrays["q"], matrix)
        bounds = {
            f"_{name}": on_device(_bound(name, given, arrays[name], matrix, vector))
            for name, given in (("lower", lower), ("upper", upper))
        }
        self._assign(M=matrix, q=on_device(vector), **bounds)
        if preconditioner is not None:
            example = jax.ShapeDtypeStruct(vector.shape[-1:], vector.dtype)
            inverse = vector_function("preconditioner", preconditioner, example)
            self._assign(_preconditioner=MatrixFree(inverse, jnp.zeros_like(example)))
        batch_shape(self, _RANKS, None)

    def _guess(self, z0: Any, name: str = "z0") -> Array | None:
        if z0 is None:
            return None
        guess = cast(as_array(name, z0), self.q.dtype)
        return on_device(_vectors(name, z0, guess, self.M))

    def _batch_axis(self, z0: Any) -> BatchAxis | None:
        return first_axis(self, _RANKS, self._guess(z0))

    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Form, Array | None]:
        M, data = self.M, (self.q, self._lower, self._upper)
        if not isinstance(M, Operator):
            if not wants_operator(solver, AffineBox, OperatorBox):
                return AffineBox(M, *data), self._guess(z0)
            M = Dense(M)
        elif wants_dense(solver, AffineBox, OperatorBox, M.shape[-1]):
            return AffineBox(densify(M), *data), self._guess(z0)
        inverse = None if self._preconditioner is None else self._preconditioner.product
        return OperatorBox(M, *data, inverse), self._guess(z0)

    def _advice(self) -> dict[int, str]:
        if not isinstance(self.M, Operator):
            return {}
        advice = large_advice(self.M, has_preconditioner=self._preconditioner is not None)
        return advice | (
            {Status.INVALID_INPUT: _NOT_LINEAR} if isinstance(self.M, MatrixFree) else {}
        )


def _reader(M: Any) -> Callable[..., tuple[Any, dict[str, AnyArray]]]:
    if isinstance(M, Operator):
        return _read_operator
    return _read_function if callable(M) else _read_sparse if is_large_sparse(M) else _read_dense


def _read_dense(M: Any, **others: Any) -> tuple[Any, dict[str, AnyArray]]:
    """M as the problem keeps it, and the other arguments as arrays of its dtype."""
    arrays = floating_arrays(M=M, **others)
    matrix = arrays["M"].reshape(1, 1) if arrays["M"].shape in ((), (1,)) else arrays["M"]
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise shape_error("M", matrix.shape, "a square matrix (..., n, n)")
    return on_device(matrix), arrays


def _read_sparse(M: Any, **others: Any) -> tuple[Any, dict[str, AnyArray]]:
    entries = triplets("M", M)
    arrays = floating_arrays(M=entries.values, **others)
    matrix = entries.stored(arrays["M"], may_factor=True)
    return densify(matrix) if is_better_dense(entries.size, [matrix]) else matrix, arrays


def _read_operator(M: Operator, **others: Any) -> tuple[Any, dict[str, AnyArray]]:
    """The M of another problem, which keeps its dtype."""
    arrays = floating_arrays(M=np.zeros(0, M.dtype), **others)
    return M, {name: x if x is None else cast(x, M.dtype) for name, x in arrays.items()}


def _read_function(M: Any, **others: Any) -> tuple[Any, dict[str, AnyArray]]:
    arrays = floating_arrays(**others)
    q = arrays["q"]
    size = q.size if q.ndim < 2 else q.shape[-2] if q.shape[-1] == 1 else q.shape[-1]
    product = vector_function("M", M, jax.ShapeDtypeStruct((size,), q.dtype))
    if (dtype := product.output.dtype) != q.dtype:  # M closes over wider data
        product = vector_function("M", M, jax.ShapeDtypeStruct((size,), dtype))
        arrays = {name: x if x is None else cast(x, dtype) for name, x in arrays.items()}
    matrix = MatrixFree(product, jnp.zeros(size, dtype))
    return densify(matrix) if size <= DENSE_UNLESS_TRIDIAGONAL else matrix, arrays


def _vectors(name: str, given: Any, array: AnyArray, matrix: AnyArray) -> AnyArray:
    return vectors(name, given, array, matrix.shape[-1], len(matrix.shape) > 2)


def _bound(name: str, given: Any, array: AnyArray, matrix: AnyArray, q: AnyArray) -> AnyArray:
    """A scalar takes q's shape, so that a batched problem can be mapped over as a whole."""
    if array is None:
        return None
    xp = np if isinstance(array, np.ndarray) else jnp
    if array.size == 1:
        return xp.broadcast_to(array.reshape(()), q.shape)
    if array.shape[-1] == 1 and array.shape[-2:] != (q.shape[-1], 1):
        return xp.broadcast_to(array, (*array.shape[:-1], q.shape[-1]))
    if array.shape == (q.shape[-1], 1) and q.shape[-2:-1] == q.shape[-1:]:
        raise ValueError(
            f"{name} has shape {array.shape} and q has shape {q.shape}, so it could hold a bound "
            f"for each unknown or for each instance; give it shape {q.shape[-1:]} or {q.shape}"
        )
    return _vectors(name, given, array, matrix)
