"""The verdict on one point as a solution of every scenario."""

import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import relative_tolerance
from jaxcp._forms.base import largest
from jaxcp._forms.blocks import Maps
from jaxcp._forms.scenarios import Compromise, forbidden
from jaxcp._linalg.dense import magnitude_matvec
from jaxcp._verdict.check import Check, judge, screen
from jaxcp._verdict.rows import Rows, Slopes, greatest_unknown, judge_rows, screen_rows
from jaxcp._verdict.tolerance import is_slack, rounding_allowance


@screen.register
def _screen(form: Compromise, point: Array, tol: Array | None) -> Check:
    f = form.maps(point)
    residual = largest(jnp.minimum(point[None], f))
    if tol is not None:
        return Check.of(f, residual, (forbidden(point[None], f) <= tol).all())
    rows = _rows(form, point, f)
    # The mean stands in for each scenario's reach, which saves a pass over them all.
    reach = magnitude_matvec(form.mean.M, jnp.sign(point))[None] * largest(point)
    noise = rounding_allowance(form.maps.q, reach)
    check = screen_rows(rows, f, residual, noise)
    sharp = (rows.violation <= 0.1 * relative_tolerance(f.dtype) * rows.terms + noise).all()
    return check._replace(settled=check.solved & sharp)


@judge.register
def _judge(form: Compromise, point: Array) -> Array:
    rows, M = _rows(form, point, form.maps(point)), form.mean.M
    magnitudes = Maps(jnp.abs(form.maps.M), jnp.zeros_like(form.maps.q))
    slopes = Slopes(M, magnitudes.__call__, point, (rows.terms > 0).all(axis=0))
    return judge_rows(rows, slopes, greatest_unknown(M, point))


def _rows(form: Compromise, point: Array, f: Array) -> Rows:
    violation, terms = forbidden(point[None], f), form.maps.magnitudes()(point)
    return Rows.of(violation, f, terms, jnp.abs(form.maps.q), is_slack(violation, f, terms))
