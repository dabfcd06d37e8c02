"""The projected Jacobi iteration for box problems."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxcp._forms.large import OperatorBox
from jaxcp._forms.piecewise import Piecewise
from jaxcp._linalg.operators import Stored
from jaxcp._methods.projection import contraction
from jaxcp._methods.projection.contraction import Convergence
from jaxcp._methods.projection.fixed_point import BoxFixedPointSolver, read_diagonal, store_diagonal


@dataclasses.dataclass(frozen=True)
class BoxIteration(BoxFixedPointSolver):
    """`y <- x - Omega^-1 (Hx + q)` with `x = clip(y)`, for an `LCP` with the matrix H, or an
    `ExtendedHorizontalLCP` with `m <= 2`, `H = H_1`, and positive diagonal M and H_2. There,
    `Mw = Omega max(-y, 0)` and `H_2 x_2 = Omega max(y - d_1, 0)`.

    It converges from any start if `|I - Omega^-1 H|` has a spectral radius below one, or if
    `I - Omega^-1 H` has a p-norm below one. This is Method 3.2 of the source paper on the extended
    horizontal LCP.

    Attributes:
        omega: The diagonal of Omega, as a number or a vector. None takes the diagonal of H, and
            raises it as far as a symmetric H that is not diagonally dominant needs.
    """

    omega: Any = None

    def __post_init__(self) -> None:
        store_diagonal(self, "omega")

    def _omega(self, form: OperatorBox) -> Array:
        if self.omega is not None:
            return read_diagonal("omega", self.omega, form.q)
        H, scale = form.M, form.M.scale()
        enough = jnp.maximum(0.65 * H.spectral_radius(scale), 1)
        if not isinstance(H, Stored):
            return enough * scale
        dominant = (H.magnitude(H.ones) < 2 * scale).all()
        return jnp.where(H.is_symmetric(scale) & ~dominant, enough, 1) * scale

    def _setup(self, form: Any, start: Array) -> tuple[Any, Array, Array | None]:
        if not isinstance(form, Piecewise):
            return form, self._omega(form), None
        # In these units the pieces add up to the y of the iteration.
        omega = self._omega(form.as_box())
        first, *last = (H.diagonal() / omega for H in form.outer_matrices)
        return form, omega, jnp.stack([first, jnp.ones_like(omega), *last])

    def _map(self, setup: tuple[Any, Array, Array | None], point: Array) -> Array:
        form, omega, units = setup
        change = -form.evaluate(point) / omega
        return form.project(point + change) if units is None else form.advance(point, change, units)

    def _convergence(self, form: Any) -> Convergence:
        box, matrix = self._stored_box(form)
        H, omega = contraction.to_scipy(matrix), np.asarray(self._omega(box), float)
        # Scaling both sides alike keeps a symmetric H symmetric, and changes no spectral radius.
        root = scipy.sparse.diags_array(omega**-0.5)
        error = scipy.sparse.eye_array(len(omega)) - root @ H @ root
        factors = {"rho(|I - Omega^-1 H|)": contraction.radius_bound(abs(error))}
        if len(omega) <= contraction.LARGEST_DENSE or not contraction.best_of(factors):
            factors["the 2-norm of I - Omega^-1/2 H Omega^-1/2"] = contraction.two_norm(error)
        return contraction.best_of(factors)
