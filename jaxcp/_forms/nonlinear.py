"""The box problem for any differentiable `f`."""

import contextlib
from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import all_finite
from jaxcp._forms.box import Box
from jaxcp._xla.function import Function
from jaxcp._xla.host_function import on_host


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

    @property
    def entries(self) -> int:
        return max(super().entries, self.origin.size**2)

    @contextlib.contextmanager
    def compiled_apart(self) -> Iterator[Self]:
        with on_host(self.function) as function:
            yield self._replace(function=function)

    def smooth_evaluate(self, point: Array) -> Array:
        return self.function(self._just_inside(point))

    def jacobian(self, z: Array) -> Array:
        return self.function.jacobian(self._just_inside(z))

    def _just_inside(self, point: Array) -> Array:
        """The point moved off its bounds, where a root's infinite slope would turn into NaN."""
        lower, upper = lax.stop_gradient(self.bounds)
        z = lax.stop_gradient(point)
        margin = epsilon(z.dtype) * jnp.abs(z) + float(jnp.finfo(z.dtype).tiny) ** 0.5
        inward = jnp.where(z <= lower, margin, 0) - jnp.where(z >= upper, margin, 0)
        return point + jnp.where(upper - lower > margin, inward, 0)

    def starting_point(self, guess: Array | None) -> Array:
        z = super().starting_point(self.origin)
        return jnp.where(all_finite(self.evaluate(z)), z, self.interior(z))

    def is_valid(self) -> Array:
        # An infinite parameter, such as a capacity, is fine so long as f stays finite.
        usable = all_finite(self.evaluate(self.starting_point(None)))
        return self.has_valid_bounds() & (usable | self.function.has_finite_data())
