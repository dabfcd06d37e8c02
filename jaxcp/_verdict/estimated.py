"""Forms whose default tolerance also bounds the error, as estimated by a Newton correction.

On a fine grid the terms of a row dwarf their sum, so a residual that is tiny beside them can hide a
large error, and one that is as small as rounding allows can still be large beside the data.
"""

from functools import singledispatch
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import data_tolerance, epsilon, relative_tolerance
from jaxcp._forms.base import largest
from jaxcp._forms.large import LargeBox
from jaxcp._forms.piecewise import Piecewise
from jaxcp._verdict.base import Check
from jaxcp._verdict.tolerance import rounding_allowance

ESTIMATE_TOLERANCE = 1e-3
"""How far a linear solve must reduce its residual for its result to estimate the error."""

MOST_ROUNDING = 0.25
"""With rounding above this share of the data, as at a diverging point, no verdict is possible."""


class Sizes(NamedTuple):
    """What a violation is measured against; see `jaxcp._verdict.tolerance` for terms and data."""

    terms: Array
    allowance: Array
    data: Array
    unknowns: Array
    ceiling: Array | float = jnp.inf
    backward_error: Array | float = 0.0
    """The worst row's, for a form where running away shifts an error to rows with small terms."""
    visible: Array | float = jnp.inf
    """A share of each row's constant and terms, which large constants elsewhere do not excuse."""

    @classmethod
    def of(cls, terms: Array, constant: Array, reach: Array, data: Array, point: Array) -> "Sizes":
        # An iterative solve spreads a part of the largest rows' rounding over all of them.
        allowance = rounding_allowance(constant, reach) + 0.05 * epsilon(reach.dtype) * reach
        return cls(terms, allowance, data, largest(point))

    def admit(self, violation: Array) -> Array:
        dtype = violation.dtype
        allowance = jnp.minimum(self.allowance, data_tolerance(dtype) * self.data)
        small = violation <= relative_tolerance(dtype) * self.terms + allowance
        small &= violation <= self.ceiling
        return small.all() & (epsilon(dtype) * largest(self.terms) <= MOST_ROUNDING * self.data)

    def is_rounding(self, violation: Array) -> Array:
        """Whether the violation is little more than the noise of evaluating it."""
        margin = 32 if jnp.finfo(violation.dtype).bits == 64 else 4
        return largest(violation) <= margin * epsilon(violation.dtype) * largest(self.terms)


class Estimate(NamedTuple):
    error: Array
    """The largest entry of the Newton correction."""
    is_resolved: Array
    """False if no correction could be computed, as where the solution is not isolated."""


EstimatedForm = LargeBox | Piecewise


@singledispatch
def sizes_at(form: EstimatedForm, point: Array, f: Array) -> Sizes:
    raise NotImplementedError(type(form).__name__)


@singledispatch
def load_at(form: EstimatedForm, point: Array, f: Array) -> Array:
    """For each row, the forces that act on it, without the terms that cancel."""
    raise NotImplementedError(type(form).__name__)


@singledispatch
def estimate_at(form: EstimatedForm, point: Array, f: Array) -> Estimate:
    """Costs a linear solve."""
    raise NotImplementedError(type(form).__name__)


def quick_check(form: EstimatedForm, point: Array, tol: Array | None) -> Check:
    """Without an estimate of the error, only an exact solution meets the default tolerance."""
    f = form.evaluate(point)
    solved = (form.violation(point, f) <= (0 if tol is None else tol)).all()
    return Check.of(f, form.residual(point, f), solved)


def check_provisionally(form: EstimatedForm, point: Array, tol: Array | None) -> Check:
    """Whether the residual is so small that the point deserves `check_estimated`."""
    check = quick_check(form, point, tol)
    if tol is not None:
        return check
    violation, sizes = form.violation(point, check.f), sizes_at(form, point, check.f)
    solved = sizes.admit(violation) & sizes.is_rounding(violation)
    return Check.of(check.f, check.residual, solved)


def check_estimated(
    form: EstimatedForm, point: Array, tol: Array | None, estimate: Estimate
) -> Check:
    check = quick_check(form, point, tol)
    if tol is not None:
        return check
    violation, sizes = form.violation(point, check.f), sizes_at(form, point, check.f)
    allowed = data_tolerance(point.dtype)
    accurate = estimate.error <= allowed * sizes.unknowns
    # Failing an estimate, the residual must be small beside what a typical row carries.
    load = jnp.minimum(sizes.data, load_at(form, point, check.f).mean())
    doubt = (epsilon(point.dtype) + sizes.backward_error) * sizes.terms
    balanced = (largest(violation + doubt) <= allowed * load) & (violation <= sizes.visible).all()
    solved = sizes.admit(violation) & jnp.where(estimate.is_resolved, accurate, balanced)
    check = Check.of(check.f, check.residual, solved)
    return check._replace(settled=solved & sizes.is_rounding(violation))
