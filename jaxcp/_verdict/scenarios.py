"""The verdict on one point as a solution of every scenario, and on a proof that none is."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import data_tolerance, epsilon, relative_tolerance
from jaxcp._forms.base import largest
from jaxcp._forms.maps import Maps
from jaxcp._forms.scenarios import Compromise, forbidden
from jaxcp._verdict.base import Check
from jaxcp._verdict.rows import Rows, Slopes, full_check_rows, greatest_unknown, quick_check_rows
from jaxcp._verdict.tolerance import is_slack, rounding_allowance, zero_tolerance


def quick_check(form: Compromise, point: Array, tol: Array | None) -> Check:
    f = form.maps(point)
    residual = largest(jnp.minimum(point[None], f))
    if tol is not None:
        return Check.of(f, residual, (forbidden(point[None], f) <= tol).all())
    rows = _rows(form, point, f)
    # The mean stands in for each scenario's reach, which saves a pass over them all.
    reach = form.mean.reach(jnp.sign(point)) * largest(point)
    noise = rounding_allowance(form.maps.q, reach)
    check = quick_check_rows(rows, f, residual, noise)
    sharp = (rows.violation <= 0.1 * relative_tolerance(f.dtype) * rows.terms + noise).all()
    return check._replace(settled=check.solved & sharp)


def solves_all(form: Compromise, point: Array, residual: Array, is_in_doubt: Array) -> Array:
    """The full verdict. It is no `full_check`, since it must precede the one on stationarity."""

    def full_check() -> Array:
        rows, M = _rows(form, point, form.maps(point)), form.mean.M

        def product(x: Array) -> Array:
            return form.mean._replace(q=jnp.zeros_like(form.maps.q))(x)

        def magnitudes(sizes: Array) -> Array:
            return jnp.broadcast_to(form.maps.reach(sizes), form.maps.q.shape)

        slopes = Slopes(product, magnitudes, point, (rows.terms > 0).all(axis=0))
        return full_check_rows(rows, slopes, greatest_unknown(M, point))

    is_needed = is_in_doubt & is_near_solution(form, residual)
    return lax.cond(is_needed, full_check, lambda: jnp.array(False))


def is_near_solution(form: Compromise, residual: Array) -> Array:
    """False if the default tolerance must refuse a point with this residual."""
    return residual <= data_tolerance(residual.dtype) * largest(form.maps.q)


def proves_conflict(maps: Maps, y: Array) -> Array:
    """Whether `sum_j y_j'f_j < 0` for all `x >= 0`, although a solution has every `f_j >= 0`.

    A slope counts as zero only if it is within the rounding error of its own sum.
    """
    eps, constants = epsilon(y.dtype), jnp.abs(maps.q)
    falls = maps.pull_back(y) <= 4 * eps * maps.pull_back_terms(y)
    # A proof must not depend on a constant that the check of a solution treats as zero.
    has_unknowns = maps.reach(jnp.ones_like(y[0])) > 0
    doubt = eps**0.6 * constants + zero_tolerance(maps.q, jnp.where(has_unknowns, jnp.inf, 0))
    return (y >= 0).all() & falls.all() & ((y * (maps.q + doubt)).sum() < 0)


def _rows(form: Compromise, point: Array, f: Array) -> Rows:
    violation, terms = forbidden(point[None], f), form.maps.terms(point)
    return Rows.of(violation, f, terms, jnp.abs(form.maps.q), is_slack(violation, f, terms))
