"""Look for a proof that an affine box problem has no solution."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcp._forms.affine import AffineBox, Balanced
from jaxcp._forms.base import largest
from jaxcp._forms.box import finite_or_zero
from jaxcp._linalg.dense import SMALL, matvec
from jaxcp._solvers.active_set import ActiveSet
from jaxcp._solvers.base import Attempt, Limits, Solver, conclude
from jaxcp._solvers.interior_point import InteriorPoint
from jaxcp._status import Status
from jaxcp._tolerance import epsilon


@dataclasses.dataclass(frozen=True)
class FarkasSearch(Solver):
    """Minimise the violation of the sign conditions on f over the box.

    A solution needs `f_i >= 0` wherever there is no upper bound and `f_i <= 0` wherever there is
    no lower one. If the least violation y is not zero, it is a certificate. The search counts as
    one step, since it never moves z.
    """

    _accepts = (AffineBox,)
    _resumes = True

    def _step_cap(self, form: AffineBox) -> int:
        return 1

    def _is_native(self, form: AffineBox) -> bool:
        return 2 * form.q.shape[0] <= SMALL

    def _run(self, form: AffineBox, start: Array, limits: Limits) -> Attempt:
        balanced = Balanced(form)
        search = _least_violation(balanced.form)
        point = search.starting_point(None)
        for method in InteriorPoint(), ActiveSet():
            cap = jnp.int32(method._step_cap(search))
            point = method._run(search, point, Limits(None, cap, None)).point
        y = point[len(start) :]
        y = jnp.where(jnp.abs(y) > epsilon(y.dtype) ** 0.6 * largest(y), y, 0) * balanced.rows
        y /= largest(y)
        proven = proves_infeasible(form, y)
        check = form.check(start, limits.tol)
        history = None if limits.history is None else jnp.full_like(limits.history, check.residual)
        halt = jnp.where(proven, Status.INFEASIBLE, Status.STALLED)
        # Only a proof may replace the verdict of the earlier stages.
        check = check._replace(solved=jnp.array(False), merit=jnp.full_like(check.merit, jnp.nan))
        attempt = conclude(form, start, check, form.is_valid(), halt, jnp.int32(1), history)
        return attempt._replace(certificate=jnp.where(proven, y, 0))


def _signs(form: AffineBox) -> tuple[Array, Array]:
    """The bounds on y under which `y'f >= 0` at every solution."""
    lower, upper = form.bounds
    return jnp.where(jnp.isinf(lower), lower, 0), jnp.where(jnp.isinf(upper), upper, 0)


def _least_violation(form: AffineBox) -> AffineBox:
    """The optimality conditions in (z, y): a monotone problem, and always solvable."""
    M, identity = form.M, jnp.eye(len(form.q), dtype=form.q.dtype)
    lower, upper = map(jnp.concatenate, zip(form.bounds, _signs(form), strict=True))
    matrix = jnp.block([[jnp.zeros_like(M), -M.T], [M, identity]])
    return AffineBox(matrix, jnp.concatenate([form.zeros, form.q]), lower, upper)


def proves_infeasible(form: AffineBox, y: Array) -> Array:
    """Whether `y'(Mz + q) < 0` throughout the box, although every solution has `y'f >= 0`.

    A slope `(M'y)_j` counts as zero only if it is within the rounding error of its own sum.
    """
    (lower, upper), (least, most), eps = form.bounds, _signs(form), epsilon(y.dtype)
    slope, terms = matvec(form.M.T, y), matvec(jnp.abs(form.M.T), jnp.abs(y))
    corner = jnp.where(slope > 0, upper, lower)
    capped = jnp.isfinite(corner) | (jnp.abs(slope) <= 4 * eps * terms)
    corner = jnp.where(jnp.isfinite(corner), corner, finite_or_zero(form.project(form.zeros)))
    highest = (form.q * y + slope * corner).sum()
    doubt = eps**0.6 * (jnp.abs(form.q * y) + terms * jnp.abs(corner)).sum()
    return ((y >= least) & (y <= most) & capped).all() & (highest < -doubt)
