"""Notice when an iteration has stopped improving."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Progress(NamedTuple):
    record: Array
    idle: Array
    """Steps since the record was last beaten."""

    @classmethod
    def start(cls, value: Array) -> "Progress":
        return cls(value, jnp.int32(0))

    def update(self, value: Array, factor: float = 0.9) -> "Progress":
        """A value counts as progress if it is below `factor` times the record."""
        improved = value < factor * self.record
        return Progress(
            jnp.where(improved, value, self.record), jnp.where(improved, 0, self.idle + 1)
        )
