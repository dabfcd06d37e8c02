"""The verdict on a dense nonlinear box problem."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import data_tolerance, epsilon, relative_tolerance
from jaxcp._forms.base import largest
from jaxcp._forms.box import Box, finite_or_zero
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._linalg.dense import matvec
from jaxcp._verdict.box import check_absolute, is_credible
from jaxcp._verdict.check import Check, screen
from jaxcp._verdict.fading import has_faded
from jaxcp._verdict.rays import is_lost_on_a_ray
from jaxcp._verdict.tolerance import (
    binding_level,
    ceiling,
    is_slack,
    rounding_allowance,
    within_tolerance,
)


@screen.register
def _screen(form: NonlinearBox, point: Array, tol: Array | None) -> Check:
    return screen_linearised(form, point, form.evaluate(point), form.jacobian(point), tol)


def screen_linearised(form: Box, z: Array, f: Array, jacobian: Array, tol: Array | None) -> Check:
    if not isinstance(form, NonlinearBox):
        return screen(form, z, tol)
    if tol is not None:
        return check_absolute(form, z, f, tol)
    jacobian, data_share = finite_or_zero(jacobian), data_tolerance(z.dtype)
    free, magnitudes, violation = form.is_free(z), jnp.abs(jacobian), form.violation(z, f)
    # The default tolerance applies to the affine model of f in the free unknowns.
    moving = jnp.where(free, z, 0)
    constant, terms = f - matvec(jacobian, moving), matvec(magnitudes, jnp.abs(moving))
    coupling, slack = matvec(magnitudes, free.astype(z.dtype)), is_slack(violation, f, terms)
    terms = jnp.where(slack, 0, terms)

    # A diverging z inflates that model, and so does a pole, so values of f give the data.
    start = Box.starting_point(form, form.origin)
    unit = jnp.minimum(1, jnp.maximum(largest(z), largest(start)))
    beside = z + unit * jnp.linspace(0.3, 0.9, len(z), dtype=z.dtype)
    points = jnp.stack([start, form.project(z / 2), form.project(beside)])
    samples = jnp.abs(finite_or_zero(jax.vmap(form.evaluate)(points)))
    values = jnp.maximum(samples[:2].max(axis=0), jnp.minimum(jnp.abs(constant), 1))
    data = binding_level(values, slack)

    spill = rounding_allowance(constant, coupling * largest(moving))
    spill = jnp.minimum(spill, data_share * binding_level(constant, slack))
    # Cancellation inside f is invisible, so a root near zero needs an absolute margin.
    margin = 8 * epsilon(z.dtype) * unit * coupling
    most = 30 * relative_tolerance(z.dtype) * samples[1:].max(axis=0)
    passes = within_tolerance(violation, terms, data, jnp.minimum(spill + margin, most))
    passes &= violation <= ceiling(binding_level(samples.max(axis=0), slack), largest(terms))

    solved = (
        passes.all()
        & is_credible(form, z, f, jacobian, terms + jnp.abs(constant), margin)
        & ~is_lost_on_a_ray(form, z, f, constant, terms, data_share, jacobian)
        & ~has_faded(form, start, z, f, terms)
    )
    check = Check.of(f, largest(form.natural_residual(z, f)), solved)
    strict = within_tolerance(violation, terms, data).all()
    return check._replace(settled=check.solved & strict)
