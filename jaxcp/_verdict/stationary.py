"""The verdict on a stationary point of a sum over scenarios."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import data_tolerance, epsilon, relative_tolerance
from jaxcp._forms.base import largest
from jaxcp._forms.blocks import total
from jaxcp._forms.sampled import Sampled
from jaxcp._forms.scenarios import Residual, Scenarios, forbidden
from jaxcp._verdict.base import Check

_STANDARD_ERRORS = 4
_FLOOR = 1e-5  # of the gradient's terms: where the residuals vanish, so does their noise


def is_stationary(form: Scenarios, x: Array, gradient: Array) -> Array:
    """Whether the gradient's forbidden part is small beside the terms that it sums."""
    eps, tolerance = epsilon(x.dtype), relative_tolerance(x.dtype)
    blocks = form.blocks()
    sizes = [block.maps.terms(x) for block in blocks]
    terms = total(
        block.gradient_terms(x, size, 8 * eps / tolerance)
        for block, size in zip(blocks, sizes, strict=True)
    )
    is_small = forbidden(x, gradient) <= tolerance * terms
    # Far from the origin, a merit with no minimiser has a gradient below rounding.
    reach = largest(sizes[-1])
    bounded = eps * reach <= data_tolerance(x.dtype) * largest(form.maps.q)
    return (is_small & jnp.isfinite(terms) & ~_slope_underflows(form, x, terms)).all() & bounded


def _slope_underflows(form: Scenarios, x: Array, terms: Array) -> Array:
    """Which unknowns are so large that the slope of their own residual has rounded to zero."""
    f, flat = form.maps(x), (x > 0) & (terms == 0)
    if not isinstance(form, Residual):
        return flat & (f != 0).any(axis=0)
    # A residual that is truly flat, as a minimum is, stays the same much nearer the origin.
    far = jnp.broadcast_to(x, f.shape)
    near = jnp.minimum(far, jnp.abs(f) / epsilon(x.dtype) ** 0.5)
    return flat & (form.ncp(near, f) != form.ncp(far, f)).any(axis=0)


def check_residual(form: Residual, point: Array, tol: Array | None) -> Check:
    gradient = form.gradient(point)
    if tol is None:
        solved = is_stationary(form, point, gradient)
    else:
        solved = (forbidden(point, gradient) <= tol).all()
    check = Check.of(form.maps(point), largest(jnp.minimum(point, gradient)), solved)
    return check._replace(merit=form.value(point))


def check_sampled(form: Sampled, point: Array, tol: Array | None) -> Check:
    if tol is not None:
        return check_residual(form, point, tol)
    held_out = jnp.concatenate([form.maps.M, form.maps.q[:, :, None]], axis=2)
    losses, each = jax.vmap(jax.value_and_grad(form.loss), (None, 0))(point, held_out)
    gradient, error = each.mean(axis=0), each.std(axis=0) / len(each) ** 0.5
    terms = form.blocks()[0].gradient_terms(point, form.maps.terms(point), 1.0)
    margin = _STANDARD_ERRORS * error + _FLOOR * terms
    is_small = jnp.where(point > 0, jnp.abs(gradient), -gradient) <= margin
    check = Check.of(form.maps(point), largest(jnp.minimum(point, gradient)), is_small.all())
    # This test is too lenient to stop a method early.
    return check._replace(settled=jnp.array(False), merit=losses.mean())
