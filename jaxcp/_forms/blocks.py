"""Sums of squares over scenarios, with derivatives whose cost is linear in their number."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import epsilon
from jaxcp._linalg.dense import diagonal_matrix, matmul, matvec

Chosen = Array | slice
ALL = slice(None)


class Maps(NamedTuple):
    """`f_j = M_j x + q_j`, with q of shape (s, n) and M of shape (s, n, n), or (n, n) if shared."""

    M: Array
    q: Array

    def __call__(self, x: Array) -> Array:
        return matvec(self._rows(), x).reshape(-1, len(x)) + self.q

    def magnitudes(self) -> "Maps":
        return Maps(jnp.abs(self.M), jnp.abs(self.q))

    def mean(self, probabilities: Array) -> "Maps":
        """As one scenario."""
        probabilities /= probabilities.sum()
        q, n = matvec(probabilities, self.q)[None], self.q.shape[1]
        if self.M.ndim == 2:
            return Maps(self.M, q)
        return Maps(matvec(probabilities, self.M.reshape(-1, n * n)).reshape(n, n), q)

    def pull_back(self, values: Array) -> Array:
        """`sum_j M_j' values_j`."""
        return matvec(self._pooled(values), self._rows())

    def scaled_sum(self, weights: Array, chosen: Chosen) -> Array:
        """The chosen rows and columns of `sum_j diag(weights_j) M_j`."""
        scaled = self._pooled(weights)[:, None] * self._rows()[:, chosen]
        return scaled.reshape(-1, self.M.shape[-1], scaled.shape[1]).sum(axis=0)[chosen]

    def gram(self, weights: Array, chosen: Chosen) -> Array:
        """The chosen rows and columns of `sum_j M_j' diag(weights_j) M_j`."""
        columns = self._rows()[:, chosen]
        return matmul((self._pooled(weights)[:, None] * columns).T, columns)

    def _rows(self) -> Array:
        return self.M.reshape(-1, self.M.shape[-1])

    def _pooled(self, values: Array) -> Array:
        return values.sum(axis=0) if self.M.ndim == 2 else values.reshape(-1)


class Block(NamedTuple):
    """The sum of `weights * r(x_i, f_ji)^2 / 2` over scenarios j, unknowns i and residuals r."""

    maps: Maps
    weights: Array
    """Shape (s, n), or any that broadcasts to it."""
    residuals: Callable[[Array, Array], Array]
    """Entrywise in two arrays of shape (s, n), with a leading axis for the residuals."""
    paired: bool = True
    """False if the residuals are piecewise linear in f and ignore x, which saves work."""

    def value(self, x: Array) -> Array:
        return self._value(*self._arguments(x))

    def gradient(self, x: Array) -> Array:
        by_x, by_f = jax.grad(self._value, (0, 1))(*self._arguments(x))
        return by_x.sum(axis=0) + self.maps.pull_back(by_f)

    def hessian(self, x: Array, exact: Array | bool, chosen: Chosen = ALL) -> Array:
        """In the chosen unknowns. Unless `exact`, the Gauss-Newton part `J'J` alone."""
        arguments = self._arguments(x)
        _, by_x, by_f = self._slopes(*arguments)
        xx, xf, ff = ((self.weights[None] * a * b).sum(axis=0) for a, b in _products(by_x, by_f))
        if not self.paired:
            return self.maps.gram(ff, chosen)
        ones, zeros = jnp.ones_like(ff), jnp.zeros_like(ff)
        _, second = jax.linearize(jax.grad(self._value, (0, 1)), *arguments)
        whole = *second(ones, zeros), second(zeros, ones)[1]
        xx, xf, ff = (jnp.where(exact, a, b) for a, b in zip(whole, (xx, xf, ff), strict=True))
        cross = self.maps.scaled_sum(xf, chosen)
        return (
            diagonal_matrix(xx.sum(axis=0)[chosen]) + cross + cross.T + self.maps.gram(ff, chosen)
        )

    def _slopes(self, a: Array, b: Array) -> tuple[Array, Array, Array]:
        """The residuals, and their derivatives in x and in f."""
        residuals, change = jax.linearize(self.residuals, a, b)
        ones, zeros = jnp.ones_like(b), jnp.zeros_like(b)
        return residuals, change(ones, zeros), change(zeros, ones)

    def gradient_terms(self, x: Array, noise: float) -> Array:
        """The magnitudes that the gradient sums, each residual widened by `noise` of its terms."""
        sizes, (a, b) = self.maps.magnitudes(), self._arguments(x)
        terms = sizes(x)
        # A row within rounding of a kink counts as being on its steep side.
        rounding = (8 if self.paired else -8) * epsilon(x.dtype) * terms
        residuals, by_x, by_f = map(jnp.abs, self._slopes(a, b + rounding))
        doubt = by_x * a[None] + by_f * terms[None]
        widened = self.weights[None] * (residuals + noise * doubt)
        return (by_x * widened).sum(axis=(0, 1)) + sizes.pull_back((by_f * widened).sum(axis=0))

    def _arguments(self, x: Array) -> tuple[Array, Array]:
        return jnp.broadcast_to(x, self.maps.q.shape), self.maps(x)

    def _value(self, x: Array, f: Array) -> Array:
        residuals = self.residuals(x, f)
        return (self.weights[None] * residuals * residuals).sum() / 2


def _products(a: Array, b: Array) -> tuple[tuple[Array, Array], ...]:
    return (a, a), (a, b), (b, b)
