"""Complementarity over a polyhedral cone."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcp._forms.cone import Cone
from jaxcp._forms.pairs import Affine
from jaxcp._linalg.coo import concatenate
from jaxcp._methods.base import Attempt
from jaxcp._problems.base import Report
from jaxcp._problems.rectangular import (
    Functions,
    Multipliers,
    RectangularProblem,
    matrix,
    read,
    two_maps,
)


class ConeLCP(RectangularProblem):
    """Find z with `F = Mz + p` in a cone K, `G = Nz + q` in its dual, and `F'G = 0`.

    K is the set of v with `Av >= 0` and `Bv = 0`, so its dual holds `A'l1 + B'l2` for `l1 >= 0`.
    The solution's `f` has the fields `F` and `G`, and its `multipliers` hold l1 as `inequality`
    and l2 as `equality`.

    Args:
        M: Shape (m, n); m and n may differ.
        p: Shape (m,).
        N: Shape (m, n).
        q: Shape (m,).
        A: Shape (s, m). Its rows, with those of B, may be dependent.
        B: Shape (t, m), or None.
    """

    p: Array
    N: Array
    q: Array
    A: Array
    B: Array | None

    def __init__(self, M: Any, p: Any, N: Any, q: Any, A: Any, B: Any = None) -> None:
        arrays = read({"M": M, "p": p, "N": N, "q": q, "A": A}, B=B)
        self._assign(**two_maps(arrays))
        for name in "AB":
            given = arrays[name]
            self._assign(
                **{name: given if given is None else matrix(name, given, None, len(self.p))}
            )

    def _form(self) -> Cone:
        rows = self.A if self.B is None else concatenate([self.A, self.B])
        return Cone(Affine(self.M, self.p), Affine(self.N, self.q), rows, len(self.A))

    def _report(self, attempt: Attempt, z0: Any) -> Report:
        n = self.M.shape[1]
        z, *multipliers = jnp.split(attempt.point, [n, n + len(self.A)])
        return Report(z, Functions(*attempt.f), Multipliers(*multipliers))
