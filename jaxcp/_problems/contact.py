"""Contact with round friction cones."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcp._base.inputs import AnyArray, as_array, cast, floating_arrays, on_device, shape_error
from jaxcp._base.labels import Labels, axes_for, entry_name
from jaxcp._base.listing import Rows, block, listed
from jaxcp._base.solution import Solution
from jaxcp._base.status import Status
from jaxcp._forms.contact import Cones, Contact
from jaxcp._linalg.operators import Dense, Stored
from jaxcp._methods.base import Solver
from jaxcp._policy.large import DENSE_UNLESS_TRIDIAGONAL
from jaxcp._problems.base import BatchAxis, Problem
from jaxcp._problems.batches import batch_shape, first_axis, vectors
from jaxcp._problems.matrices import densify, is_large_sparse, triplets

_RANKS = {"W": 2, "q": 1, "mu": 1}
_ADVICE: dict[int, str] = {
    Status.STALLED: (
        "no step made progress, and z is the best point seen. If the residual is large, there may "
        "be no solution, as when q asks a wedged body to move out of two opposite contacts, or "
        "when W is not positive semidefinite."
    ),
    Status.INVALID_INPUT: "the data hold NaN or infinity, or an entry of mu is negative.",
}


class FrictionalContact(Problem):
    """Find impulses z for which the velocities `f = Wz + q` obey Signorini's and Coulomb's laws.

    Each contact has `len(q) / len(mu)` consecutive rows, the normal one first. It is open
    (`z = 0`, `f_n >= 0`), or sticks (`|z_t| <= mu z_n`, `f = 0`), or slides (`f_n = 0`,
    `z_t = -mu z_n f_t / |f_t|`). Leading axes of the arrays broadcast, and make a batch.

    Args:
        W: Shape (..., n, n), an array or a sparse matrix. It may be singular or nonsymmetric.
        q: Shape (..., n), the velocities without any impulse.
        mu: Shape (..., contacts), the friction coefficients, which may be zero. A scalar stands
            for one contact.
        associated: Whether to take the convex model, in which f lies in the dual cone, so that a
            sliding contact separates at `f_n = mu |f_t|`. This is a second-order-cone LCP, whose
            cones may have any size. The exact law has two or three rows for a contact.
    """

    _static = ("associated",)
    W: Any
    q: Array
    mu: Array
    associated: bool

    def __init__(self, W: Any, q: Any, mu: Any, *, associated: bool = False) -> None:
        for name, value in ("W", W), ("q", q), ("mu", mu):
            if value is None:
                raise TypeError(f"{name} must be an array of real numbers, but got None")
        if not isinstance(associated, bool | np.bool_):
            raise TypeError(f"associated must be True or False, but got {associated!r}")
        entries = triplets("W", W) if is_large_sparse(W) else None
        arrays = floating_arrays(W=W if entries is None else entries.values, q=q, mu=mu)
        if entries is None:
            matrix = on_device(arrays["W"])
            if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
                raise shape_error("W", matrix.shape, "a square matrix (..., n, n)")
        else:
            matrix = entries.stored(arrays["W"], may_factor=True)
            matrix = densify(matrix) if entries.size <= DENSE_UNLESS_TRIDIAGONAL else matrix
        size = matrix.shape[-1]
        self._assign(
            W=matrix,
            q=on_device(vectors("q", q, arrays["q"], size, len(matrix.shape) > 2)),
            mu=on_device(_coefficients(arrays["mu"], size, bool(associated))),
            associated=bool(associated),
        )
        batch_shape(self, _RANKS, None)

    def _guess(self, z0: Any) -> Array | None:
        if z0 is None:
            return None
        guess = cast(as_array("z0", z0), self.q.dtype)
        return on_device(vectors("z0", z0, guess, self.q.shape[-1], len(self.W.shape) > 2))

    def _batch_axis(self, z0: Any) -> BatchAxis | None:
        return first_axis(self, _RANKS, self._guess(z0))

    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Contact, Array | None]:
        W = self.W if isinstance(self.W, Stored) else Dense(self.W)
        return Contact(W, self.q, Cones(self.mu, self.associated)), self._guess(z0)

    def _advice(self) -> dict[int, str]:
        return _ADVICE

    def _listing(self, solution: Solution, labels: Labels) -> Rows:
        if solution.z.shape != self.q.shape:
            raise shape_error(
                "the solution's z", solution.z.shape, f"this problem's {self.q.shape}"
            )
        form, mu = self._reduce(None, None)[0], np.asarray(self.mu)
        violation, is_open, slides = map(np.asarray, _describe(form, solution.z))
        states = np.where(is_open, "open", np.where(slides, "slides", "sticks"))
        z, f = (np.asarray(form.by_contact(each)) for each in (solution.z, solution.f))
        is_normal, radius = np.arange(z.shape[1]) == 0, mu * z[:, 0]
        lower = np.where(is_normal, 0, -radius[:, None]).ravel()
        upper = np.where(is_normal, np.inf, radius[:, None]).ravel()
        rows = axes_for(self.q.shape, labels.get("q", ()), labels.get("W", ())[:1])
        errors = np.where(is_normal, *violation[:, :, None]).ravel()
        unknowns = block("z", rows, solution.z, lower, upper, solution.f, errors)
        contacts = axes_for(mu.shape, labels.get("mu", ()))
        friction, slip = (np.linalg.norm(each[:, 1:], axis=1) for each in (z, f))
        cones = block("contact", contacts, friction, 0, radius, slip, violation.max(axis=0))
        negative = [entry_name("mu", contacts, k) for k in np.flatnonzero(mu < 0).tolist()]
        verb = "is" if len(negative) == 1 else "are"
        return Rows(
            [unknowns._replace(state=np.repeat(states, z.shape[1]))],
            [cones._replace(state=states)],
            findings=[f"{listed(negative, len(negative))} {verb} negative."] if negative else [],
        )


@jax.jit
def _describe(form: Contact, z: Array) -> tuple[Array, Array, Array]:
    return form.conditions(z, form.evaluate(z)).violation, *form.states(z)


def _coefficients(mu: AnyArray, size: int, associated: bool) -> AnyArray:
    mu = mu.reshape(1) if mu.ndim == 0 else mu
    count = mu.shape[-1]
    if size == count == 0:
        return mu
    order = size // count if count and size % count == 0 else 0
    if not (order > 0 if associated else order in (2, 3)):
        rows = "the same number of rows" if associated else "2 or 3 rows"
        raise ValueError(
            f"q has length {size} and mu has length {count}, but mu must have an entry for each "
            f"contact, and q {rows} for each"
        )
    return mu
