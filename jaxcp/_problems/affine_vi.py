"""The affine variational inequality on a polyhedron."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcp._base.inputs import as_array, cast, on_device, shape_error
from jaxcp._base.status import Status
from jaxcp._forms.program import Program
from jaxcp._linalg.coo import concatenate
from jaxcp._methods.base import Attempt
from jaxcp._problems.base import BatchAxis, Report
from jaxcp._problems.batches import batch_shape, first_axis, vectors
from jaxcp._problems.rectangular import (
    Multipliers,
    RectangularProblem,
    constraints,
    matrix,
    or_empty,
    read,
)

_RANKS = {"M": 2, "q": 1, "A": 2, "a": 1, "B": 2, "b": 1}


class AffineVI(RectangularProblem):
    """Find z in the set where `Az + a <= 0` and `Bz + b = 0`, with `(Mz + q)'(u - z) >= 0` on it.

    The solution's `f` is `Mz + q`. Its `multipliers` have the fields `inequality`, which is
    nonnegative, and `equality`, with `Mz + q + A'inequality + B'equality = 0`. Leading axes of the
    arrays broadcast, and make a batch.

    Args:
        M: Shape (..., n, n).
        q: Shape (..., n).
        A: Shape (..., s, n), or None. Its rows, with those of B, may be dependent.
        a: Shape (..., s), if A is given. An entry of `-inf` switches its row off.
        B: Shape (..., t, n), or None.
        b: Shape (..., t), if B is given.
    """

    q: Array
    A: Array | None
    a: Array | None
    B: Array | None
    b: Array | None

    _least_embedded = 0

    def __init__(self, M: Any, q: Any, A: Any, a: Any, B: Any = None, b: Any = None) -> None:
        arrays = read({"M": M, "q": q}, A=A, a=a, B=B, b=b)
        square = matrix("M", arrays["M"], batched=True)
        n = square.shape[-1]
        if square.shape[-2] != n:
            raise shape_error("M", square.shape, "a square matrix (..., n, n)")
        costs = on_device(vectors("q", q, arrays["q"], n, square.ndim > 2))
        self._assign(M=square, q=costs, **constraints(arrays, n, {"a": a, "b": b}))
        self._batch_shape(None)

    def _guess(self, z0: Any) -> Array:
        guess = cast(as_array("z0", z0), self.q.dtype)
        return on_device(vectors("z0", z0, guess, self.q.shape[-1], self.M.ndim > 2))

    def _batch_shape(self, z0: Array | None) -> tuple[int, ...]:
        return batch_shape(self, _RANKS, z0)

    def _batch_axis(self, z0: Any) -> BatchAxis | None:
        return first_axis(self, _RANKS, None if z0 is None else self._guess(z0))

    def _form(self) -> Program:
        (A, a), (B, b) = or_empty(self.A, self.a, self.M), or_empty(self.B, self.b, self.M)
        G, g = -concatenate([A, B]), -concatenate([a, b])
        return Program(self.M, self.q, G, g, len(b))

    def _report(self, attempt: Attempt, z0: Any) -> Report:
        n, count = len(self.q), 0 if self.a is None else len(self.a)
        z, *multipliers = jnp.split(attempt.point, [n, n + count])
        return Report(z, attempt.f[0], Multipliers(*multipliers))

    def _advice(self) -> dict[int, str]:
        infeasible = (
            "the constraints leave no point, or Mz + q pushes z along a direction in which they "
            "never stop it. `certificate` proves it: its first n entries are that direction, and "
            "the rest mark the rows of A and B that conflict."
        )
        return super()._advice() | {Status.INFEASIBLE: infeasible}
