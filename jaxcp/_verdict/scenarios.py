"""The verdict on one point as a solution of every scenario."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import relative_tolerance
from jaxcp._forms.base import largest
from jaxcp._forms.blocks import Maps
from jaxcp._forms.scenarios import Compromise, forbidden
from jaxcp._linalg.dense import matvec
from jaxcp._verdict.check import Check, screen
from jaxcp._verdict.sources import has_unexplained_row
from jaxcp._verdict.tolerance import (
    GROSS,
    binding_level,
    is_anchored,
    is_off_by_noise,
    is_slack,
    residue,
    rounding_allowance,
    within_tolerance,
)


@screen.register
def _screen_compromise(form: Compromise, point: Array, tol: Array | None) -> Check:
    f, x = form.maps(point), point[None]
    residual, violation = largest(jnp.minimum(x, f)), forbidden(x, f)
    if tol is not None:
        return Check.of(f, residual, (violation <= tol).all())
    terms = form.maps.magnitudes()(point)
    # The mean stands in for each scenario's reach, which saves a pass over them all.
    reach = matvec(jnp.abs(form.mean.M), jnp.sign(point))[None] * largest(point)
    noise = rounding_allowance(form.maps.q, reach)
    slack = is_slack(violation, f, terms)
    data = binding_level(form.maps.q, slack)
    solved = (slack | within_tolerance(violation, terms, data, noise)).all()

    def is_off(x: Array) -> Array:
        limit = GROSS * terms + residue(form.maps.q, reach)
        return forbidden(x[None], form.maps(x)) > limit

    def is_credible() -> Array:
        return is_off_by_noise(is_off, point, largest(point), is_anchored(form.maps.q, terms))

    solved = lax.cond(solved & (violation > GROSS * terms).any(), is_credible, lambda: solved)
    solved &= ~has_unexplained_row(
        lambda sizes: Maps(form.maps.M, jnp.zeros_like(f)).magnitudes()(sizes),
        form.maps.q,
        point,
        point > 0,
        f,
        jnp.where(solved & ~slack, terms, 0),
    )
    clear = (violation <= 0.1 * relative_tolerance(f.dtype) * terms + noise).all()
    return Check.of(f, residual, solved)._replace(settled=solved & clear)
