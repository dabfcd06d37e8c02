"""Two sums of squares over the scenarios of a stochastic LCP, each minimised over `x >= 0`."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcp._base.ncp import fischer_burmeister
from jaxcp._base.pytree import all_finite, finite_or_zero
from jaxcp._base.status import Status
from jaxcp._forms.base import Form
from jaxcp._forms.blocks import Block, Residuals, Triples, WithDerivatives, total
from jaxcp._forms.maps import Maps
from jaxcp._forms.sparse_maps import SparseMaps


class Penalties(NamedTuple):
    """The terms `weights * max(rows(step), 0)^2 / 2`, for affine functions of a step."""

    rows: Maps
    weights: Array


class Scenarios(Form):
    """`mean` carries no derivative. Every fault in the data leaves NaN or infinity in it."""

    maps: Maps
    probabilities: Array
    mean: Maps

    def __init__(self, maps: Maps, probabilities: Array, mean: Maps, **settings: Any) -> None:
        self._assign(maps=maps, probabilities=probabilities, mean=mean, **settings)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.maps, SparseMaps)

    @abc.abstractmethod
    def blocks(self) -> tuple[Block, ...]:
        """The last one is over all the scenarios."""

    def value(self, x: Array) -> Array:
        return total(block.value(x) for block in self.blocks())

    def gradient(self, x: Array) -> Array:
        return total(block.gradient(x) for block in self.blocks())

    def inactive_penalties(self, x: Array) -> Penalties | None:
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
        gap = Block(self.mean, one, (_EuclideanGap if self.p == 2 else _Gap)(self.p, self.weight))
        return gap, Block(self.maps, one, Partial(_as_list, Partial(shortfall)), paired=False)

    def inactive_penalties(self, x: Array) -> Penalties:
        f = self.mean(x)
        weights = jnp.where(f > 0, 0, (1 - self.weight) * x[None]) ** 2
        return Penalties(self.mean._replace(q=f), weights)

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
        return (Block(self.maps, weights, Partial(_as_list, self.ncp)),)

    def is_valid(self) -> Array:
        undefined = [jnp.any(leaf != leaf) for leaf in jax.tree.leaves(self.ncp)]
        return super().is_valid() & ~jnp.array(undefined, bool).any()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Gap:
    """The two residuals of each pair of x and the mean f."""

    p: float
    weight: float

    def __call__(self, x: Array, f: Array) -> list[Array]:
        product = jnp.where(f > 0, x * f, 0)  # x >= 0, and its slope at zero is the one inwards
        return [self.weight * fischer_burmeister(x, f, p=self.p), (1 - self.weight) * product]


@jax.tree_util.register_static
class _EuclideanGap(_Gap, WithDerivatives):
    """For p = 2."""

    def __call__(self, x: Array, f: Array) -> list[Array]:
        return [each[0] for each in self.slopes(x, f)]

    def slopes(self, x: Array, f: Array) -> Triples:
        (length, a, b), w = _polar(x, f), self.weight
        # Where the sum is positive, `length - x - f` would cancel.
        phi = jnp.where(a + b > 0, -2 * x * b / (1 + jnp.abs(a + b)), length - x - f)
        phi = jnp.where(length > 0, phi, (a - 1) * x + (b - 1) * f)  # zero, with the kink's slopes
        rest = jnp.where(f > 0, 1 - w, jnp.zeros_like(f))
        return [(w * phi, w * (a - 1), w * (b - 1)), (rest * x * f, rest * f, rest * x)]

    def curvatures(self, x: Array, f: Array) -> Triples:
        (length, a, b), zeros = _polar(x, f), jnp.zeros_like(f)
        curvature = self.weight / jnp.where(length > 0, length, jnp.inf)
        mixed = jnp.where(f > 0, 1 - self.weight, zeros)
        return [(curvature * b * b, -curvature * a * b, curvature * a * a), (zeros, mixed, zeros)]


def _polar(x: Array, f: Array) -> tuple[Array, Array, Array]:
    """The length of each pair, free of overflow, and its direction: the diagonal at the origin."""
    unit = lax.stop_gradient(jnp.maximum(jnp.abs(x), jnp.abs(f)))
    a, b = (jnp.where(unit == 0, 1, each / jnp.where(unit == 0, 1, unit)) for each in (x, f))
    norm = jnp.sqrt(a * a + b * b)
    return unit * norm, a / norm, b / norm


def forbidden(x: Array, f: Array) -> Array:
    """The part of f that complementarity with `x >= 0` forbids."""
    return jnp.where(x > 0, jnp.abs(f), jnp.maximum(-f, 0))


def shortfall(x: Array, f: Array) -> Array:
    return jnp.where(f < 0, f, 0)


def _as_list(residual: Residuals, x: Array, f: Array) -> list[Array]:
    return [residual(x, f)]
