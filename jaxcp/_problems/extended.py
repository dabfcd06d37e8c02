"""Complementarity between two affine maps, with side constraints."""

from typing import Any

from jax import Array

from jaxcp._forms.extended import Extended
from jaxcp._forms.pairs import Affine
from jaxcp._methods.base import Attempt
from jaxcp._problems.base import Report
from jaxcp._problems.rectangular import (
    Functions,
    RectangularProblem,
    constraints,
    or_empty,
    read,
    two_maps,
)


class ExtendedLCP(RectangularProblem):
    """Find z with `F = Mz + p >= 0`, `G = Nz + q >= 0`, `F'G = 0`, `Az + a <= 0` and `Bz + b = 0`.

    The solution's `f` has the fields `F` and `G`.

    Args:
        M: Shape (m, n); m and n may differ.
        p: Shape (m,).
        N: Shape (m, n).
        q: Shape (m,).
        A: Shape (s, n), or None.
        a: Shape (s,), if A is given. An entry of `-inf` switches its row off.
        B: Shape (t, n), or None.
        b: Shape (t,), if B is given.
    """

    p: Array
    N: Array
    q: Array
    A: Array | None
    a: Array | None
    B: Array | None
    b: Array | None

    def __init__(
        self,
        M: Any,
        p: Any,
        N: Any,
        q: Any,
        A: Any = None,
        a: Any = None,
        B: Any = None,
        b: Any = None,
    ) -> None:
        arrays = read({"M": M, "p": p, "N": N, "q": q}, A=A, a=a, B=B, b=b)
        self._assign(**two_maps(arrays))
        self._assign(**constraints(arrays, self.M.shape[1]))

    def _form(self) -> Extended:
        F, G = Affine(self.M, self.p), Affine(self.N, self.q)
        (A, a), equations = or_empty(self.A, self.a, self.M), or_empty(self.B, self.b, self.M)
        return Extended(F, G, Affine(-A, -a), Affine(*equations))

    def _report(self, attempt: Attempt, z0: Any) -> Report:
        return Report(attempt.point, Functions(*attempt.f))
