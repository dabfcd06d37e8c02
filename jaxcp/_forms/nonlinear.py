"""The box problem for any differentiable `f`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._forms.base import Check, largest
from jaxcp._forms.box import Box, finite_or_zero
from jaxcp._forms.fading import has_faded
from jaxcp._forms.rays import is_lost_on_a_ray
from jaxcp._function import Function
from jaxcp._linalg.dense import matvec
from jaxcp._pytree import all_finite
from jaxcp._tolerance import (
    binding_level,
    ceiling,
    data_tolerance,
    epsilon,
    is_slack,
    relative_tolerance,
    rounding_allowance,
    within_tolerance,
)


class NonlinearBox(Box):
    """`origin` is the user's start, which also tells the tolerance the problem's units."""

    function: Function
    origin: Array

    def __init__(
        self, function: Function, lower: Array | None, upper: Array | None, origin: Array
    ) -> None:
        self._assign(function=function, lower=lower, upper=upper, origin=origin)

    @property
    def zeros(self) -> Array:
        return jnp.zeros(self.origin.shape, self.origin.dtype)

    def evaluate(self, point: Array) -> Array:
        return self.function(point)

    def evaluate_cold(self, start: Array) -> Array:
        return self.evaluate(start)

    def smooth_evaluate(self, point: Array) -> Array:
        """f a hair inside the bounds, where a root's infinite slope cannot turn into NaN."""
        lower, upper = lax.stop_gradient(self.bounds)
        z = lax.stop_gradient(point)
        hair = epsilon(z.dtype) * jnp.abs(z) + float(jnp.finfo(z.dtype).tiny) ** 0.5
        inward = jnp.where(z <= lower, hair, 0) - jnp.where(z >= upper, hair, 0)
        return self.function(point + jnp.where(upper - lower > hair, inward, 0))

    def jacobian(self, z: Array) -> Array:
        return jax.jacfwd(self.smooth_evaluate)(z)

    def starting_point(self, guess: Array | None) -> Array:
        z = super().starting_point(self.origin)
        return jnp.where(all_finite(self.evaluate(z)), z, self.interior(z))

    def is_valid(self) -> Array:
        # An infinite parameter, such as a capacity, is fine so long as f stays finite.
        usable = all_finite(self.evaluate(self.starting_point(None)))
        return self.has_valid_bounds() & (usable | all_finite(self.function))

    def default_stages(self, warm: bool) -> tuple[Any, ...]:
        from jaxcp._solvers.default import nonlinear_stages

        return nonlinear_stages(self)

    def check(self, point: Array, tol: Array | None) -> Check:
        return self.check_linearised(point, self.evaluate(point), self.jacobian(point), tol)

    def check_linearised(self, z: Array, f: Array, jacobian: Array, tol: Array | None) -> Check:
        if tol is not None:
            return self.check_absolute(z, f, tol)
        jacobian, data_share = finite_or_zero(jacobian), data_tolerance(z.dtype)
        free, magnitudes, violation = self.is_free(z), jnp.abs(jacobian), self.violation(z, f)
        # The default tolerance applies to the affine model of f in the free unknowns.
        moving = jnp.where(free, z, 0)
        constant, terms = f - matvec(jacobian, moving), matvec(magnitudes, jnp.abs(moving))
        coupling, slack = matvec(magnitudes, free.astype(z.dtype)), is_slack(violation, f, terms)
        terms = jnp.where(slack, 0, terms)

        # A diverging z inflates that model, and so does a pole, so values of f give the data.
        start = Box.starting_point(self, self.origin)
        unit = jnp.minimum(1, jnp.maximum(largest(z), largest(start)))
        beside = z + unit * jnp.linspace(0.3, 0.9, len(z), dtype=z.dtype)
        points = jnp.stack([start, self.project(z / 2), self.project(beside)])
        samples = jnp.abs(finite_or_zero(jax.vmap(self.evaluate)(points)))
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
            & self.is_credible(z, f, jacobian, terms + jnp.abs(constant), margin)
            & ~is_lost_on_a_ray(self, z, f, constant, terms, data_share, jacobian)
            & ~has_faded(self, start, z, f, terms)
        )
        check = Check.of(f, largest(self.natural_residual(z, f)), solved)
        strict = within_tolerance(violation, terms, data).all()
        return check._replace(settled=check.solved & strict)
