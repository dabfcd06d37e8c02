"""An expected residual that is known through samples, and is judged within their noise."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._forms.scenarios import Residual
from jaxcp._linalg.dense import matvec
from jaxcp._xla.function import Function


class Sampled(Residual):
    """The scenarios are held out: a method learns from `sampler`, and is judged on them."""

    _static = ("generator",)
    sampler: Function
    """From the data of a key to the matrix `[M q]` of one scenario."""
    ncp_of_one: Callable[[Array, Array], Array]
    """`ncp` for the vectors of one scenario."""
    key: Array
    generator: object

    def draw(self, step: Array, count: int) -> Array:
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl=self.generator), step)
        return jax.vmap(self.sampler)(jax.random.key_data(jax.random.split(key, count)))

    def loss(self, x: Array, scenario: Array) -> Array:
        residuals = self.ncp_of_one(x, matvec(scenario, jnp.append(x, 1)))
        return (residuals * residuals).sum()
