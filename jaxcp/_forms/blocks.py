"""Sums of squares over scenarios, with derivatives whose cost is linear in their number."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import epsilon
from jaxcp._forms.maps import ALL, Chosen, Maps
from jaxcp._linalg.dense import diagonal_matrix

Residuals = Callable[[Array, Array], Array]


class Block(NamedTuple):
    """The sum of `weights * r(x_i, f_ji)^2 / 2` over scenarios j, unknowns i and residuals r."""

    maps: Maps
    weights: Array
    """Shape (s, n), or any that broadcasts to it."""
    residuals: Residuals
    """A pytree. It is entrywise in two arrays of shape (s, n), and adds a leading axis."""
    paired: bool = True
    """False if the residuals are piecewise linear in f and ignore x, which saves work."""
    live: Array | None = None
    """False makes every derivative zero, whatever NaN the data hold."""

    def value(self, x: Array) -> Array:
        residuals = _evaluate(self.residuals, *self._arguments(x))
        return (self.weights[None] * residuals * residuals).sum() / 2

    def gradient(self, x: Array) -> Array:
        residuals, by_x, by_f = self._masked(_slopes, *self._arguments(x))
        pull = self.weights[None] * residuals
        through_f = self.maps.pull_back((pull * by_f).sum(axis=0))
        return through_f + (pull * by_x).sum(axis=(0, 1)) if self.paired else through_f

    def hessian(self, x: Array, exact: Array | bool, chosen: Chosen = ALL) -> Array:
        """In the chosen unknowns. Unless `exact`, the Gauss-Newton part `J'J` alone."""
        arguments = self._arguments(x)
        residuals, by_x, by_f = self._masked(_slopes, *arguments)

        def summed(products: Array) -> Array:
            return self.weights * products.sum(axis=0)

        if not self.paired:
            return self.maps.gram(summed(by_f * by_f), chosen)
        xx, xf, ff = (
            summed(product + jnp.where(exact, residuals * bend, 0))
            for product, bend in zip(
                (by_x * by_x, by_x * by_f, by_f * by_f),
                self._masked(_bends, *arguments),
                strict=True,
            )
        )
        cross = self.maps.scaled_sum(xf, chosen)
        return (
            diagonal_matrix(xx.sum(axis=0)[chosen]) + cross + cross.T + self.maps.gram(ff, chosen)
        )

    def gradient_terms(self, x: Array, noise: float) -> Array:
        """The magnitudes that the gradient sums, each residual widened by `noise` of its terms."""
        (a, b), terms = self._arguments(x), self.maps.terms(x)
        # A row within rounding of a kink counts as being on its steep side.
        rounding = (8 if self.paired else -8) * epsilon(x.dtype) * terms
        residuals, by_x, by_f = map(jnp.abs, _slopes(self.residuals, a, b + rounding))
        doubt = by_x * a[None] + by_f * terms[None]
        widened = self.weights[None] * (residuals + noise * doubt)
        through_f = self.maps.pull_back_terms((by_f * widened).sum(axis=0))
        return through_f + (by_x * widened).sum(axis=(0, 1)) if self.paired else through_f

    def _arguments(self, x: Array) -> tuple[Array, Array]:
        return jnp.broadcast_to(x, self.maps.q.shape), self.maps(x)

    def _masked(self, function: Callable[..., list[Array]], a: Array, b: Array) -> list[Array]:
        if (live := self.live) is None:
            return function(self.residuals, a, b)
        return [jnp.where(live, x, 0) for x in function(self.residuals, a, jnp.where(live, b, 0))]


# These are jitted so that each is traced once, though a program uses it in several places.
@jax.jit
def _evaluate(residuals: Residuals, a: Array, b: Array) -> Array:
    return residuals(a, b)


@jax.jit
def _slopes(residuals: Residuals, a: Array, b: Array) -> list[Array]:
    """The residuals, and their derivatives in x and in f."""
    values, by_x = _along(partial(_evaluate, residuals, b=b), a)
    return [values, by_x, _along(partial(_evaluate, residuals, a), b)[1]]


@jax.jit
def _bends(residuals: Residuals, a: Array, b: Array) -> list[Array]:
    """Their second derivatives: in x, mixed, and in f."""
    _, xx, xf = _along(partial(_slopes, residuals, b=b), a)[1]
    return [xx, xf, _along(partial(_slopes, residuals, a), b)[1][2]]


def _along(entrywise: Callable[..., Array | list[Array]], x: Array) -> tuple[Array, Array]:
    return jax.jvp(entrywise, (x,), (jnp.ones_like(x),))
