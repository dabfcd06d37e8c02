"""Forms whose default tolerance also bounds the error, as estimated by a Newton correction.

On a fine grid the terms of a row dwarf their sum, so a residual that is tiny beside them can hide a
large error, and one that is as small as rounding allows can still be large beside the data.
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._forms.base import Check, Form, largest
from jaxcp._tolerance import data_tolerance, epsilon, relative_tolerance, rounding_allowance

ESTIMATE_TOLERANCE = 1e-3
"""How far a linear solve must reduce its residual for its result to estimate the error."""

MOST_ROUNDING = 0.25
"""With rounding above this share of the data, as at a diverging point, no verdict is possible."""


class Sizes(NamedTuple):
    """What a violation is measured against; see `jaxcp._tolerance` for terms and data."""

    terms: Array
    allowance: Array
    data: Array
    unknowns: Array
    ceiling: Array | float = jnp.inf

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


class EstimatedForm(Form):
    @abc.abstractmethod
    def violation(self, point: Array, f: Array) -> Array:
        """For each row, the part of f that the conditions forbid."""

    @abc.abstractmethod
    def residual(self, point: Array, f: Array) -> Array:
        """What `Solution.residual` reports."""

    @abc.abstractmethod
    def sizes(self, point: Array, f: Array) -> Sizes: ...

    @abc.abstractmethod
    def load(self, point: Array, f: Array) -> Array:
        """For each row, the forces that act on it, without the terms that cancel."""

    @abc.abstractmethod
    def estimate(self, point: Array, f: Array) -> Estimate:
        """Costs a linear solve."""

    def check(self, point: Array, tol: Array | None) -> Check:
        """Without an estimate of the error, only an exact solution meets the default tolerance."""
        f = self.evaluate(point)
        solved = (self.violation(point, f) <= (0 if tol is None else tol)).all()
        return Check.of(f, self.residual(point, f), solved)

    def check_provisionally(self, point: Array, tol: Array | None) -> Check:
        """Whether the residual is so small that the point deserves `check_estimated`."""
        check = self.check(point, tol)
        if tol is not None:
            return check
        violation, sizes = self.violation(point, check.f), self.sizes(point, check.f)
        solved = sizes.admit(violation) & sizes.is_rounding(violation)
        return Check.of(check.f, check.residual, solved)

    def check_estimated(self, point: Array, tol: Array | None, estimate: Estimate) -> Check:
        check = self.check(point, tol)
        if tol is not None:
            return check
        violation, sizes = self.violation(point, check.f), self.sizes(point, check.f)
        allowed = data_tolerance(point.dtype)
        accurate = estimate.error <= allowed * sizes.unknowns
        # Failing an estimate, the residual must be small beside what a typical row carries.
        load = jnp.minimum(sizes.data, self.load(point, check.f).mean())
        balanced = largest(violation + epsilon(point.dtype) * sizes.terms) <= allowed * load
        solved = sizes.admit(violation) & jnp.where(estimate.is_resolved, accurate, balanced)
        check = Check.of(check.f, check.residual, solved)
        return check._replace(settled=solved & sizes.is_rounding(violation))
