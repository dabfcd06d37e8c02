"""The box problem for any differentiable `f`."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.function import Function
from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import all_finite
from jaxcp._forms.box import Box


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
