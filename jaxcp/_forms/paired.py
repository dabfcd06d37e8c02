"""What the forms made of complementary pairs share."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import epsilon, relative_tolerance
from jaxcp._base.pytree import select
from jaxcp._forms.base import Form


class Conditions(NamedTuple):
    """`first` and `second` are nonnegative and complementary, `inequalities` are nonnegative and
    `equations` are zero. A row that stands for no constraint may be infinite."""

    first: Array
    second: Array
    inequalities: Array
    equations: Array

    def natural_residual(self) -> Array:
        """The natural residual: an entry for each pair, inequality and equation."""
        pairs = jnp.minimum(self.first, self.second)
        return jnp.concatenate([pairs, jnp.minimum(self.inequalities, 0), self.equations])

    def members(self, is_first: Array) -> tuple[Array, Array]:
        """The member of each pair that is held at zero, and its partner."""
        return select(is_first, (self.first, self.second), (self.second, self.first))


class Paired(Form):
    """A form whose conditions are affine in the point."""

    @abc.abstractmethod
    def conditions(self, point: Array) -> Conditions: ...

    @abc.abstractmethod
    def as_pairs(self) -> "Paired":
        """The same conditions as a `Pairs`, assembled into one matrix."""


def resolution(dtype: Any) -> float:
    """A row below this share of what it could reach is zero, as far as derivatives can tell."""
    return max(8 * epsilon(dtype), relative_tolerance(jnp.float64))
