"""The verdict on a dense affine box problem."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import data_tolerance, epsilon, relative_tolerance
from jaxcp._forms.affine import AffineBox, Balanced
from jaxcp._forms.base import largest
from jaxcp._linalg.dense import magnitude_matvec
from jaxcp._verdict.box import check_absolute, is_credible
from jaxcp._verdict.check import Check, screen
from jaxcp._verdict.sources import has_unexplained_row
from jaxcp._verdict.tolerance import (
    binding_level,
    is_slack,
    least_nonzero,
    residue,
    rounding_allowance,
    within_tolerance,
)


@screen.register
def _screen(form: AffineBox, point: Array, tol: Array | None) -> Check:
    f = form.evaluate(point)
    if tol is not None:
        return check_absolute(form, point, f, tol)
    free, size, violation = form.is_free(point), jnp.abs(point), form.violation(point, f)
    magnitudes = partial(magnitude_matvec, form.M)
    all_terms = magnitudes(size) + jnp.abs(form.q)
    slack = is_slack(violation, f, all_terms)
    terms = jnp.where(slack, 0, all_terms)

    def passes_with_allowance() -> Array:
        greatest = largest(jnp.where(free, size, 0)) + form.zeros
        sizes = jnp.stack([jnp.where(free, 0, size), jnp.where(free, greatest, 0), greatest])
        held, reach, whole_reach = jax.vmap(magnitudes)(sizes)
        rounded_zeros = residue(form.q, whole_reach)
        allowance = rounding_allowance(form.q, reach) + rounded_zeros
        data = binding_level(jnp.abs(form.q) + held, slack)
        passes = within_tolerance(violation, terms, data, allowance)
        # Large bounds excuse the rounding error that they cause, and no more.
        cap = data_tolerance(f.dtype) * binding_level(form.q, slack)
        cap += 256 * epsilon(f.dtype) * largest(terms)
        credible = is_credible(form, point, f, form.M, all_terms, rounded_zeros)
        holds = (passes & (violation <= cap)).all() & credible
        tested = jnp.where(holds, terms, 0)
        return holds & ~has_unexplained_row(magnitudes, form.q, size, free, f, tested)

    # This stricter test settles nearly all solutions, with fewer passes over M.
    own = jnp.maximum(jnp.abs(form.q), least_nonzero(form.q))
    clear = within_tolerance(violation, terms, own).all()
    passes = lax.cond(clear, lambda: clear, passes_with_allowance)
    check = Check.of(f, largest(form.natural_residual(point, f)), passes)
    level = binding_level(form.q, slack)
    ample = (check.residual <= relative_tolerance(f.dtype) * level) | (level == 0)
    strict = within_tolerance(violation, terms, level).all()
    return check._replace(settled=passes & strict & ample)


def screen_balanced(
    form: Balanced, original: AffineBox, point: Array, tol: Array | None
) -> tuple[Array, Check]:
    """A point of the balanced problem in the original units, and the verdict on it there.

    Lopsided units can hide a diverging point from the original's check, so it is refused here.
    """
    z = point * form.columns
    check = screen(original, z, tol)
    free = form.form.is_free(point)
    data = 1 + largest(jnp.where(free, 0, point))
    bounded = epsilon(z.dtype) * largest(point) <= data_tolerance(z.dtype) * data
    return z, check._replace(solved=check.solved & bounded, settled=check.settled & bounded)
