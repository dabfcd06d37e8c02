"""Sums of squares over scenarios, with derivatives whose cost is linear in their number."""

import abc
import operator
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import epsilon
from jaxcp._forms.maps import ALL, Chosen, Maps

Residuals = Callable[[Array, Array], Any]
Triples = list[tuple[Array, Array, Array]]


class WithDerivatives(abc.ABC):
    """Residuals with derivatives in closed form, which compile far faster than automatic ones."""

    @abc.abstractmethod
    def slopes(self, x: Array, f: Array) -> Triples: ...

    @abc.abstractmethod
    def curvatures(self, x: Array, f: Array) -> Triples: ...


class Block(NamedTuple):
    """The sum of `weights * r(x_i, f_ji)^2 / 2` over scenarios j, unknowns i and residuals r."""

    maps: Maps
    weights: Array
    """Shape (s, n), or any that broadcasts to it."""
    residuals: Residuals
    """A pytree. It is entrywise in two arrays of shape (s, n), and gives a sequence of such."""
    paired: bool = True
    """False if the residuals are piecewise linear in f and ignore x, which saves work."""
    live: Array | None = None
    """False makes every derivative zero, whatever NaN the data hold."""

    def value(self, x: Array) -> Array:
        return self._sum(r * r for r in _evaluate(self.residuals, *self._arguments(x))).sum() / 2

    def gradient(self, x: Array) -> Array:
        return self._chain(self._masked(_slopes, *self._arguments(x)), self.maps.pull_back)

    def hessian(self, x: Array, exact: Array | bool, chosen: Chosen = ALL) -> Any:
        """In the chosen unknowns. Unless `exact`, the Gauss-Newton part `J'J` alone."""
        arguments = self._arguments(x)
        slopes = self._masked(_slopes, *arguments)
        if not self.paired:
            return self.maps.gram(self._sum(by_f * by_f for _, _, by_f in slopes), chosen)
        pairs = list(zip(slopes, self._masked(_curvatures, *arguments), strict=True))
        xx, xf, ff = (
            self._sum(one[i] * one[j] + jnp.where(exact, one[0] * two[k], 0) for one, two in pairs)
            for k, (i, j) in enumerate([(1, 1), (1, 2), (2, 2)])
        )
        return self.maps.hessian(xx, xf, ff, chosen)

    def gradient_terms(self, x: Array, terms: Array, noise: float) -> Array:
        """The magnitudes that the gradient sums, each residual widened by `noise * terms`."""
        a, b = self._arguments(x)
        # A row within rounding of a kink counts as being on its steep side.
        rounding = (8 if self.paired else -8) * epsilon(x.dtype) * terms
        slopes = jax.tree.map(jnp.abs, _slopes(self.residuals, a, b + rounding))
        slopes = [(r + noise * (by_x * a + by_f * terms), by_x, by_f) for r, by_x, by_f in slopes]
        return self._chain(slopes, self.maps.pull_back_terms)

    def _chain(self, slopes: Triples, pull_back: Callable[[Array], Array]) -> Array:
        through_f = pull_back(self._sum(r * by_f for r, _, by_f in slopes))
        if not self.paired:
            return through_f
        return through_f + self._sum(r * by_x for r, by_x, _ in slopes).sum(axis=0)

    def _sum(self, parts: Iterable[Array]) -> Array:
        return self.weights * total(parts)

    def _arguments(self, x: Array) -> tuple[Array, Array]:
        return jnp.broadcast_to(x, self.maps.q.shape), self.maps(x)

    def _masked(self, function: Callable[..., Triples], a: Array, b: Array) -> Triples:
        if (live := self.live) is None:
            return function(self.residuals, a, b)
        results = function(self.residuals, a, jnp.where(live, b, 0))
        return jax.tree.map(lambda x: jnp.where(live, x, 0), results)


def total(parts: Iterable[Any]) -> Any:
    return reduce(operator.add, parts)


# These are jitted so that each is traced once, though a program uses it in several places.
@jax.jit
def _evaluate(residuals: Residuals, a: Array, b: Array) -> list[Array]:
    return list(residuals(a, b))


@jax.jit
def _slopes(residuals: Residuals, a: Array, b: Array) -> Triples:
    """Each residual, and its derivatives in x and in f."""
    if isinstance(residuals, WithDerivatives):
        return residuals.slopes(a, b)
    values, by_x = _along(partial(_evaluate, residuals, b=b), a)
    return list(zip(values, by_x, _along(partial(_evaluate, residuals, a), b)[1], strict=True))


@jax.jit
def _curvatures(residuals: Residuals, a: Array, b: Array) -> Triples:
    """Their second derivatives: in x, mixed, and in f."""
    if isinstance(residuals, WithDerivatives):
        return residuals.curvatures(a, b)
    in_x = _along(partial(_slopes, residuals, b=b), a)[1]
    in_f = _along(partial(_slopes, residuals, a), b)[1]
    return [(x[1], x[2], f[2]) for x, f in zip(in_x, in_f, strict=True)]


def _along(entrywise: Callable[..., Any], x: Array) -> tuple[Any, Any]:
    return jax.jvp(entrywise, (x,), (jnp.ones_like(x),))
