"""The max-min iteration for the extended horizontal LCP."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxcp._base.precision import epsilon
from jaxcp._forms.piecewise import Piecewise
from jaxcp._linalg.dense import factor
from jaxcp._linalg.systems import Scaled
from jaxcp._methods.projection import contraction
from jaxcp._methods.projection.contraction import Convergence
from jaxcp._methods.projection.fixed_point import FixedPointSolver

_Setup = tuple[Piecewise, Callable[[Array], Array]]


@dataclasses.dataclass(frozen=True)
class MaxMinIteration(FixedPointSolver):
    """`y <- y - M^-1 r(y)`, where `r(y) = q + sum H_i x_i(y) - M w(y)`.

    With `E_i = I - M^-1 H_i`, it converges from any start if the entrywise maximum of the `|E_i|`
    has a spectral radius below one, or if the norms of the E_i add up to less than one. A unique
    solution is not enough. A dense M is factored once, and a sparse one stays sparse. This is
    Method 3.1 of the source paper on the extended horizontal LCP.
    """

    _accepts = (Piecewise,)

    def _setup(self, form: Piecewise, start: Array) -> _Setup:
        M = form.matrices[0]
        if M.is_dense:
            return form, factor(M.todense()).solve
        system = Scaled.of(M)
        return form, lambda right: system.solve(right, epsilon(right.dtype) ** 0.6).x

    def _map(self, setup: _Setup, point: Array) -> Array:
        form, solve = setup
        return form.advance(point, -solve(form.evaluate(point)))

    def _convergence(self, form: Piecewise) -> Convergence:
        M, *others = map(contraction.to_scipy, form.matrices)
        if M.shape[0] > contraction.LARGEST_DENSE and not form.matrices[0].is_dense:
            # M^-1 would be dense. For an H-matrix, the comparison matrix's inverse bounds it.
            gap = functools.reduce(lambda a, b: a.maximum(b), (abs(M - H) for H in others))
            radius = contraction.radius_bound(gap, contraction.comparison(M))
            return Convergence(radius, "rho(<M>^-1 max |M - H_i|)")
        try:
            errors = np.stack([np.linalg.solve(M.toarray(), (M - H).toarray()) for H in others])
        except np.linalg.LinAlgError:
            return Convergence(np.inf, "M is singular")
        factors = {"rho(max |I - M^-1 H_i|)": contraction.radius_bound(np.abs(errors).max(axis=0))}
        for p in 1, 2, np.inf:
            norms = np.linalg.norm(errors, p, axis=(1, 2))  # type: ignore[call-overload]
            factors[f"sum of the {p}-norms of I - M^-1 H_i"] = norms.sum()
        return contraction.best_of(factors)
