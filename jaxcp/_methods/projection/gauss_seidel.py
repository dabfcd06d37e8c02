"""Projected Gauss-Seidel and over-relaxation for box problems."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._forms.base import largest
from jaxcp._forms.large import OperatorBox
from jaxcp._forms.piecewise import Piecewise
from jaxcp._linalg.dense import entry, put
from jaxcp._linalg.operators import Stored
from jaxcp._methods.base import Attempt, Limits
from jaxcp._methods.on_box import run_on_box
from jaxcp._methods.projection import contraction
from jaxcp._methods.projection.contraction import Convergence
from jaxcp._methods.projection.fixed_point import (
    BoxFixedPointSolver,
    State,
    read_diagonal,
    store_diagonal,
)
from jaxcp._methods.settings import require_between
from jaxcp._verdict.check import Check
from jaxcp._verdict.estimated import check_provisionally


class _Setup(NamedTuple):
    form: OperatorBox
    lengths: Array
    """`omega E`."""
    K: Stored


@dataclasses.dataclass(frozen=True)
class ProjectedGaussSeidel(BoxFixedPointSolver):
    """`x' = eta clip(x - omega E (Hx + q + K (x' - x))) + (1 - eta) x`, with K a strict triangle of
    H, for the problems that `BoxIteration` takes. A step is one sweep over the unknowns.

    With the defaults it converges from any start if H is an H-matrix with a positive diagonal, or
    symmetric positive definite. This is Ahn's method, Method 3.3 of the source paper on the
    extended horizontal LCP.

    Attributes:
        omega: The relaxation before the projection; above one it gives projected SOR.
        eta: The relaxation after it, in (0, 1].
        scaling: The diagonal of E, as a number or a vector. None takes the inverse of H's.
        reverse: Whether to sweep from the last unknown to the first, so that K is the upper part.
    """

    omega: float = 1.0
    eta: float = 1.0
    scaling: Any = None
    reverse: bool = False

    def __post_init__(self) -> None:
        require_between(self, "omega", 0)
        require_between(self, "eta", 0)
        if self.eta > 1:
            raise ValueError(f"eta must lie in (0, 1], but is {self.eta}")
        store_diagonal(self, "scaling")

    def _run(self, form: Any, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        if isinstance(form, Piecewise):
            return run_on_box(super()._run, form, start, limits, before)
        return super()._run(form, start, limits, before)

    def _setup(self, form: Any, start: Array | None) -> _Setup:
        box, H = self._stored_box(form)
        if self.scaling is None:
            scaling = 1 / jnp.where(H.diagonal() > 0, H.diagonal(), H.scale())
        else:
            scaling = read_diagonal("scaling", self.scaling, box.q)
        K = H.map(lambda i, j, values: jnp.where(j > i if self.reverse else j < i, values, 0))
        return _Setup(box, self.omega * scaling, K)

    def _observe(
        self, form: Any, setup: _Setup, state: State, tol: Array | None
    ) -> tuple[Array, Check]:
        x = state.point
        if self.eta < 1:  # then no iterate ever reaches a bound
            x = form.snap(x, form.evaluate(x), setup.lengths)
        return x, check_provisionally(form, x, tol)

    def _map(self, setup: _Setup, point: Array) -> Array:
        form, lengths, K = setup
        data = point, form.evaluate(point), lengths, *form.bounds

        def update(coupling: Array, x: Array, f: Array, length: Array, *bounds: Array) -> Array:
            aim = jnp.clip(x - length * (f + coupling), *bounds)
            return aim if self.eta == 1 else jnp.clip(x + self.eta * (aim - x), *bounds)

        def visit(count: Array, new: Array) -> Array:
            i = len(point) - 1 - count if self.reverse else count
            coupling = (entry(K.todense(), i) * (new - point)).sum()
            return put(new, i, update(coupling, *(entry(each, i) for each in data)))

        if K.is_dense:
            return lax.fori_loop(jnp.int32(0), jnp.int32(len(point)), visit, point)

        # Sparse rows are too short to be worth visiting in turn. Passes over all of them at once
        # reach the same x', since K is triangular: in n at worst, and usually in a few dozen.
        def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
            new = update(K @ (state[0] - point), *data)
            return new, largest(new - state[0]), state[2] + 1

        def is_changing(state: tuple[Array, ...]) -> Array:
            new, change, passes = state
            return (change > epsilon(new.dtype) * largest(new)) & (passes < min(len(new), 1000))

        start: tuple[Array, ...] = point, jnp.array(jnp.inf, point.dtype), jnp.int32(0)
        return lax.while_loop(is_changing, improve, start)[0]

    def _convergence(self, form: Any) -> Convergence:
        box, lengths, triangle = self._setup(form, None)
        H, K = contraction.to_scipy(self._stored_box(box)[1]), contraction.to_scipy(triangle)
        E = scipy.sparse.diags_array(np.asarray(lengths, float))
        identity = scipy.sparse.eye_array(H.shape[0])
        explicit = self.eta * abs(identity - E @ (H - K)) + (1 - self.eta) * identity
        name = "rho((I - eta omega E|K|)^-1 (eta |I - omega E(H - K)| + (1 - eta) I))"
        factors = {name: contraction.radius_bound(explicit, identity - self.eta * E @ abs(K))}
        if not contraction.best_of(factors) and H.shape[0] <= contraction.LARGEST_DENSE:
            dense, name = H.toarray(), "max(omega E diag(H)) / 2, for a positive definite H = H'"
            doubt = 8 * epsilon(box.q.dtype) * np.linalg.norm(dense)
            if np.abs(dense - dense.T).max() <= doubt < np.linalg.eigvalsh(dense)[0]:
                factors[name] = (E @ H).diagonal().max() / 2
        return contraction.best_of(factors)
