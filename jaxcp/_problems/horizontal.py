"""The horizontal linear complementarity problem, with free variables."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._base.inputs import as_array, cast
from jaxcp._forms.horizontal import Horizontal
from jaxcp._linalg.coo import concatenate
from jaxcp._methods.base import Attempt
from jaxcp._problems.base import Report
from jaxcp._problems.rectangular import RectangularProblem, matrix, read, vector


class HorizontalPoint(NamedTuple):
    """The unknowns of a `HorizontalLCP`. Without Q, `free` is empty."""

    x: Array
    y: Array
    free: Array


class HorizontalLCP(RectangularProblem):
    """Find `x, y >= 0` with `x'y = 0`, and a free vector u, such that `Mx - Ny = Qu + q`.

    The solution's `z` is a named tuple `(x, y, free)`, and its `f` is `Mx - Ny - Qu - q`.

    Args:
        M: Shape (m, n); m and n may differ.
        N: Shape (m, n).
        q: Shape (m,).
        Q: Shape (m, l), or None.
    """

    N: Array
    q: Array
    Q: Array | None

    def __init__(self, M: Any, N: Any, q: Any, Q: Any = None) -> None:
        arrays = read({"M": M, "N": N, "q": q}, Q=Q)
        first = matrix("M", arrays["M"])
        self._assign(
            M=first,
            N=matrix("N", arrays["N"], *first.shape),
            q=vector("q", arrays["q"], len(first)),
            Q=None if Q is None else matrix("Q", arrays["Q"], len(first)),
        )

    def _guess(self, z0: Any) -> Array:
        n, free = self.M.shape[1], 0 if self.Q is None else self.Q.shape[1]
        if not isinstance(z0, tuple | list) or len(z0) not in (2, 3):
            raise TypeError(f"z0 must be a tuple (x, y, free), but got {type(z0).__name__}")
        given = [*z0, None][:3]
        parts = [
            jnp.zeros(size, self.M.dtype)
            if part is None
            else vector(f"z0.{name}", cast(as_array(f"z0.{name}", part), self.M.dtype), size)
            for name, part, size in zip(HorizontalPoint._fields, given, (n, n, free), strict=True)
        ]
        return jnp.concatenate(parts)

    def _form(self) -> Horizontal:
        N = self.N if self.Q is None else concatenate([self.N, self.Q], axis=1)
        return Horizontal(self.M, N, self.q)

    def _report(self, attempt: Attempt, z0: Any) -> Report:
        n = self.M.shape[1]
        return Report(HorizontalPoint(*jnp.split(attempt.point, [n, 2 * n])), attempt.f[0])
