"""A matrix whose rank-one updates are applied several at a time.

One update is limited by memory traffic, since it reads and writes every entry for one product.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._linalg.dense import entry, put
from jaxcp._xla.fusion import computed_first
from jaxcp._xla.target import on_cpu

_DELAY, _SMALLEST_TO_DELAY = 8, 16


class Delayed(NamedTuple):
    """`base - lefts[:waiting].T @ rights[:waiting]`."""

    base: Array
    lefts: Array
    rights: Array
    waiting: Array

    @classmethod
    def of(cls, matrix: Array) -> "Delayed":
        delay = _DELAY if on_cpu() and len(matrix) >= _SMALLEST_TO_DELAY else 0
        lefts, rights = (jnp.zeros((delay, n), matrix.dtype) for n in matrix.shape)
        return cls(matrix, lefts, rights, jnp.int32(0))

    def row(self, i: Array) -> Array:
        return self._updated(entry(self.base, i), self.lefts, self.rights, i)

    def column(self, j: Array) -> Array:
        return self._updated(entry(self.base, j, 1), self.rights, self.lefts, j)

    def minus_outer(self, left: Array, right: Array) -> "Delayed":
        if not len(self.lefts):
            return self._replace(base=self.base - left[:, None] * right[None, :])
        lefts, rights = put(self.lefts, self.waiting, left), put(self.rights, self.waiting, right)

        def apply(state: tuple[Array, Array]) -> tuple[Array, Array]:
            base, waiting = state
            for left, right in zip(lefts, rights, strict=True):
                base -= left[:, None] * right[None, :]
            return base, jnp.zeros_like(waiting)

        # This loop takes one turn or none. XLA updates a loop's state in place.
        base, waiting = lax.while_loop(
            lambda state: state[1] == len(lefts), apply, (self.base, self.waiting + 1)
        )
        return Delayed(base, lefts, rights, waiting)

    def _updated(self, line: Array, factors: Array, lines: Array, index: Array) -> Array:
        if not len(lines):
            return line
        is_waiting = jnp.arange(len(lines), dtype=jnp.int32) < self.waiting
        line, own = computed_first((line, jnp.where(is_waiting, entry(factors, index, 1), 0)))
        for factor, other in zip(own, lines, strict=True):
            line -= factor * other
        return line
