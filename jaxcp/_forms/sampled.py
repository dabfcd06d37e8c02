"""An expected residual that is known through samples, and is judged within their noise."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._forms.base import Check, largest
from jaxcp._forms.scenarios import Residual
from jaxcp._function import Function
from jaxcp._linalg.dense import matvec

_STANDARD_ERRORS = 4
_FLOOR = 1e-5  # of the gradient's terms: where the residuals vanish, so does their noise


class Sampled(Residual):
    """The scenarios are held out: a method learns from `sampler`, and is judged on them."""

    _static = ("ncp", "generator")
    sampler: Function
    """From the data of a key to the matrix `[M q]` of one scenario."""
    key: Array
    generator: object

    def draw(self, step: Array, count: int) -> Array:
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl=self.generator), step)
        return jax.vmap(self.sampler)(jax.random.key_data(jax.random.split(key, count)))

    def loss(self, x: Array, scenario: Array) -> Array:
        residuals = self.ncp(x, matvec(scenario, jnp.append(x, 1)))
        return (residuals * residuals).sum()

    def check(self, point: Array, tol: Array | None) -> Check:
        if tol is not None:
            return super().check(point, tol)
        held_out = jnp.concatenate([self.maps.M, self.maps.q[:, :, None]], axis=2)
        losses, each = jax.vmap(jax.value_and_grad(self.loss), (None, 0))(point, held_out)
        gradient, error = each.mean(axis=0), each.std(axis=0) / len(each) ** 0.5
        margin = _STANDARD_ERRORS * error + self.blocks()[0].gradient_terms(point, 1.0) * _FLOOR
        level = jnp.where(point > 0, jnp.abs(gradient), -gradient) <= margin
        check = Check.of(self.maps(point), largest(jnp.minimum(point, gradient)), level.all())
        # So lenient a test is no reason to stop early.
        return check._replace(settled=jnp.array(False), merit=losses.mean())
