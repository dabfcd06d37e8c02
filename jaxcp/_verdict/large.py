"""What the error estimate of a sparse or matrix-free box problem is measured against."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import data_tolerance, epsilon
from jaxcp._base.pytree import finite_or_zero
from jaxcp._forms.base import largest
from jaxcp._forms.box import Box
from jaxcp._forms.large import LargeBox, LargeNonlinearBox, OperatorBox
from jaxcp._linalg.operators import Operator, probe
from jaxcp._linalg.systems import Scaled
from jaxcp._verdict.asymptotes import has_faded
from jaxcp._verdict.estimated import (
    ESTIMATE_TOLERANCE,
    MOST_ROUNDING,
    Estimate,
    Sizes,
    estimate_at,
    load_at,
    sizes_at,
)
from jaxcp._verdict.rays import is_lost_on_a_ray
from jaxcp._verdict.rows import VISIBLE
from jaxcp._verdict.tolerance import binding_level, ceiling, is_slack, significant, zero_tolerance


@estimate_at.register
def _estimate(form: LargeBox, point: Array, f: Array) -> Estimate:
    moving = form.is_free(point) | (form.violation(point, f) > 0)
    block = form.block(Scaled.of(form.linearise(point)), moving)
    correction = block.solve(jnp.where(moving, f, 0), ESTIMATE_TOLERANCE)
    return Estimate(largest(correction.x), correction.is_resolved)


def _magnitudes(form: LargeBox, jacobian: Operator, z: Array) -> tuple[Array, Array, Array]:
    """The terms from the free unknowns and from the others, and the reach of rounding."""
    free = form.is_free(z)
    moving, held = jnp.where(free, jnp.abs(z), 0), jnp.where(free, 0, jnp.abs(z))
    sums = lax.map(jacobian.magnitude, jnp.stack([moving, held, free.astype(z.dtype)]))
    return sums[0], sums[1], sums[2] * largest(moving)


@sizes_at.register
def _affine_sizes(form: OperatorBox, point: Array, f: Array) -> Sizes:
    moving, held, reach = _magnitudes(form, form.M, point)
    data = jnp.abs(form.q) + held
    slack = is_slack(form.violation(point, f), f, moving + data)
    terms = jnp.where(slack, 0, moving + data)
    sizes = Sizes.of(terms, form.q, reach, binding_level(data, slack), point)
    # A constant that is a rounded zero can make a degenerate row impossible to meet.
    whole_reach = form.M.magnitude(form.M.ones) * sizes.unknowns
    allowance, own = sizes.allowance + zero_tolerance(form.q, whole_reach), significant(form.q)
    most = jnp.minimum(VISIBLE * own, data_tolerance(f.dtype) * (moving + data))
    return sizes._replace(allowance=allowance, visible=jnp.where(own > 0, most, jnp.inf))


@load_at.register
def _affine_load(form: OperatorBox, point: Array, f: Array) -> Array:
    return jnp.abs(form.q) + jnp.abs(f)


@sizes_at.register
def _nonlinear_sizes(form: LargeNonlinearBox, point: Array, f: Array) -> Sizes:
    jacobian, free, eps = form.linearise(point), form.is_free(point), epsilon(point.dtype)
    moving, held, reach = map(finite_or_zero, _magnitudes(form, jacobian, point))
    constant = finite_or_zero(f - jacobian @ jnp.where(free, point, 0))
    start = Box.starting_point(form, form.origin)
    slack = is_slack(form.violation(point, f), f, moving)
    moving, held, constant = (jnp.where(slack, 0, x) for x in (moving, held, constant))
    samples = finite_or_zero(_sample(form, start, point / 2))
    values = binding_level(samples.max(axis=0), slack)
    data = jnp.maximum(values, jnp.minimum(largest(constant), 1))
    sizes = Sizes.of(moving + jnp.abs(constant), constant, reach, data, point)
    unit = jnp.maximum(sizes.unknowns, eps**0.5 * jnp.minimum(1, largest(start)))
    noise = 8 * eps * (held + reach * jnp.where(reach > 0, unit / sizes.unknowns, 0))
    lost = is_lost_on_a_ray(form, point, f, constant, moving, MOST_ROUNDING)
    errors = jnp.nan_to_num(form.violation(point, f) / (sizes.terms + held))
    off = errors > data_tolerance(f.dtype)
    collapsed = _needs_what_is_off(jacobian, jnp.where(free, point, 0), off, constant, sizes.terms)
    diverged = lost | collapsed | has_faded(form, start, point, f, moving)
    terms = jnp.where(diverged, jnp.inf, sizes.terms)
    most = ceiling(values, largest(moving + held))
    return Sizes(
        terms, sizes.allowance + noise, data, unit, most, largest(jnp.where(off, 0, errors))
    )


def _needs_what_is_off(
    jacobian: Operator, moving: Array, off: Array, constant: Array, terms: Array
) -> Array:
    """Whether a row with a constant leans on the unknowns of rows that are far off.

    Those rows pass only as rounding noise, which prices that shrink together are not.
    """
    is_involved = jacobian.transposed_product(jnp.where(off, probe(jacobian, 0), 0)) != 0
    share = jacobian.magnitude(jnp.where(is_involved, jnp.abs(moving), 0))
    least = jnp.maximum(VISIBLE * terms, data_tolerance(terms.dtype) * largest(constant))
    is_anchored = ~off & (jnp.abs(constant) > least)
    return (is_anchored & (share > VISIBLE * terms)).any()


@load_at.register
def _nonlinear_load(form: LargeNonlinearBox, point: Array, f: Array) -> Array:
    """A far start inflates f, so it only stands in where the value at zero tells nothing."""
    samples = _sample(form, form.zeros, Box.starting_point(form, form.origin), point / 2)
    at_zero, at_start, halfway = finite_or_zero(samples)
    load = jnp.where(jnp.isfinite(samples[0]) & at_zero.any(), at_zero, at_start)
    return jnp.maximum(load, jnp.where(form.is_free(point), halfway, 0))


def _sample(form: LargeNonlinearBox, *points: Array) -> Array:
    return jnp.abs(lax.map(form.evaluate, jnp.stack([form.project(z) for z in points])))
