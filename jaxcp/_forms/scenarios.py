"""Two sums of squares over the scenarios of a stochastic LCP, each minimised over `x >= 0`."""

import abc
import dataclasses
import operator
from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcp._base.ncp import fischer_burmeister
from jaxcp._base.pytree import all_finite, finite_or_zero
from jaxcp._base.status import Status
from jaxcp._forms.base import Form
from jaxcp._forms.blocks import Block, Residuals
from jaxcp._forms.maps import Maps


class Walls(NamedTuple):
    """Terms `stiffness * max(normals @ step - distance, 0)^2 / 2` that a step may run into."""

    normals: Array
    distance: Array
    stiffness: Array


class Scenarios(Form):
    """`mean` carries no derivative. Every fault in the data leaves NaN or infinity in it."""

    maps: Maps
    probabilities: Array
    mean: Maps

    def __init__(self, maps: Maps, probabilities: Array, mean: Maps, **settings: Any) -> None:
        self._assign(maps=maps, probabilities=probabilities, mean=mean, **settings)

    @abc.abstractmethod
    def blocks(self) -> tuple[Block, ...]: ...

    def value(self, x: Array) -> Array:
        return _total(block.value(x) for block in self.blocks())

    def gradient(self, x: Array) -> Array:
        return _total(block.gradient(x) for block in self.blocks())

    def walls(self, x: Array) -> Walls | None:
        """The steep terms that are zero at x, and so are missing from the derivatives there."""
        return None

    def evaluate(self, point: Array) -> Array:
        return self.maps(point)

    def is_valid(self) -> Array:
        return all_finite(self.mean)

    def starting_point(self, guess: Array | None) -> Array:
        if guess is None:
            return jnp.zeros(self.mean.q.shape[1], self.mean.q.dtype)
        return jnp.maximum(finite_or_zero(guess), 0)


class Compromise(Scenarios):
    """One x for all scenarios, or else a stationary point of theta."""

    _static = ("p", "weight")
    p: float
    weight: float

    def blocks(self) -> tuple[Block, ...]:
        one = jnp.ones((1, 1), self.probabilities.dtype)
        gap = Block(self.mean, one, _Gap(self.p, self.weight))
        return gap, Block(self.maps, one, Partial(_stacked, Partial(shortfall)), paired=False)

    def walls(self, x: Array) -> Walls:
        f = self.mean(x)[0]
        return Walls(self.mean.M, -f, jnp.where(f > 0, 0, (1 - self.weight) * x) ** 2)

    def has_answer(self, status: Array) -> Array:
        return (status == Status.SOLVED) | (status == Status.STATIONARY)


class Common(Compromise):
    """One x for all scenarios, or else a proof that there is none."""

    def has_answer(self, status: Array) -> Array:
        return status == Status.SOLVED

    def blank_certificate(self) -> Array:
        return jnp.zeros_like(self.maps.q)


class Residual(Scenarios):
    """A stationary point of `sum_j p_j |ncp(x, f_j)|^2`."""

    ncp: Residuals
    """A pytree, so that what it closes over is data. It takes arrays of shape (s, n)."""

    def blocks(self) -> tuple[Block, ...]:
        weights = (2 / self.probabilities.sum() * self.probabilities)[:, None]
        return (Block(self.maps, weights, Partial(_stacked, self.ncp)),)

    def is_valid(self) -> Array:
        undefined = [jnp.any(leaf != leaf) for leaf in jax.tree.leaves(self.ncp)]
        return super().is_valid() & ~jnp.array(undefined, bool).any()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Gap:
    """The two residuals of each pair of x and the mean f."""

    p: float
    weight: float

    def __call__(self, x: Array, f: Array) -> Array:
        product = jnp.where(f > 0, x * f, 0)  # x >= 0, and its slope at zero is the one inwards
        phi = fischer_burmeister(x, f, p=self.p)
        return jnp.stack([self.weight * phi, (1 - self.weight) * product])


def forbidden(x: Array, f: Array) -> Array:
    """The part of f that complementarity with `x >= 0` forbids."""
    return jnp.where(x > 0, jnp.abs(f), jnp.maximum(-f, 0))


def shortfall(x: Array, f: Array) -> Array:
    return jnp.where(f < 0, f, 0)


def _stacked(residual: Residuals, x: Array, f: Array) -> Array:
    return residual(x, f)[None]


def _total(parts: Iterable[Array]) -> Array:
    return reduce(operator.add, parts)
