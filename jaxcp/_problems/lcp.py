"""The linear complementarity problem with box bounds."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import Form
from jaxcp._inputs import (
    AnyArray,
    as_array,
    as_vector,
    cast,
    floating_arrays,
    on_device,
    require_same_order,
    shape_error,
)
from jaxcp._problems.base import BatchAxis
from jaxcp._problems.bounds import BoundedProblem, stored_bounds
from jaxcp._solvers.base import Solver


class LCP(BoundedProblem):
    """Find `lower <= z <= upper` complementary to `f = Mz + q`.

    That is, `f_i >= 0` where `z_i` is at its lower bound, `f_i <= 0` at its upper bound, and
    `f_i = 0` in between. Leading axes of the arrays broadcast, and make a batch.

    Args:
        M: Shape (..., n, n).
        q: Shape (..., n); a column (n, 1) is read as a vector.
        lower: A scalar or shape (..., n); may be `-inf`.
        upper: The same; may be `inf`, or equal to `lower`.
    """

    M: Array
    q: Array

    def __init__(self, M: Any, q: Any, lower: Any = 0.0, upper: Any = math.inf) -> None:
        require_same_order(M=M, q=q, lower=lower, upper=upper)
        lower, upper = stored_bounds(lower, upper)
        for name, value in ("M", M), ("q", q):
            if value is None:
                raise TypeError(f"{name} must be an array of real numbers, but got None")
        arrays = floating_arrays(M=M, q=q, lower=lower, upper=upper)
        matrix = arrays["M"].reshape(1, 1) if arrays["M"].shape in ((), (1,)) else arrays["M"]
        if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise shape_error("M", matrix.shape, "a square matrix (..., n, n)")
        vector = _vectors("q", q, arrays["q"], matrix)
        bounds = {
            f"_{name}": on_device(_bound(name, given, arrays[name], matrix, vector))
            for name, given in (("lower", lower), ("upper", upper))
        }
        self._assign(M=on_device(matrix), q=on_device(vector), **bounds)
        self._batch_shape(None)

    def _batch_shape(self, z0: AnyArray | None) -> tuple[int, ...]:
        named = {"q": self.q, "lower": self._lower, "upper": self._upper, "z0": z0}
        shape = self.M.shape[:-2]
        for name, array in named.items():
            try:
                shape = shape if array is None else np.broadcast_shapes(shape, array.shape[:-1])
            except ValueError:
                expected = f"leading axes that broadcast with {shape}"
                raise shape_error(name, np.shape(array), expected) from None
        return shape

    def _guess(self, z0: Any) -> Array | None:
        if z0 is None:
            return None
        guess = cast(as_array("z0", z0), self.q.dtype)
        return on_device(_vectors("z0", z0, guess, self.M))

    def _batch_axis(self, z0: Any) -> BatchAxis | None:
        guess = self._guess(z0)
        shape = self._batch_shape(guess)
        if not shape:
            return None

        def split(array: Array | None, own_axes: int) -> tuple[Array | None, int | None]:
            if array is None or array.ndim - own_axes < len(shape):
                return array, None
            return (array, 0) if len(array) == shape[0] else (array[0], None)

        fields = {name: split(x, 2 if name == "M" else 1) for name, x in vars(self).items()}
        problem, axes = (self._replace(**{k: v[i] for k, v in fields.items()}) for i in (0, 1))
        guess, guess_axis = split(guess, 1)
        return BatchAxis(problem, guess, (axes, guess_axis))

    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Form, Array | None]:
        return AffineBox(self.M, self.q, self._lower, self._upper), self._guess(z0)


def _vectors(name: str, given: Any, array: AnyArray, matrix: AnyArray) -> AnyArray:
    """Shape (..., n). `np.matrix` has no vectors, so its single row is one and not a batch."""
    lone = isinstance(given, np.matrix) and 1 in array.shape
    lone |= array.shape == (1, 1) and matrix.ndim == 2
    return as_vector(name, array, matrix.shape[-1], batched=not lone)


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
