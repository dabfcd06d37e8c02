"""Directions that are conjugate in a monotone matrix, and stay so as constraints come and go."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._linalg.dense import diagonal, entry, matvec, put
from jaxcp._xla.native import LONGEST_REDUCTION, vectorisable
from jaxcp._xla.stack import Stack, map_instances, on_stacks


class Conjugate(NamedTuple):
    """`left @ (W + diag(ridge)) @ right.T` is the identity, so the inverse is `right.T @ left`."""

    right: Array
    left: Array
    ridge: Array
    """Zero, except where a pivot was not clearly positive."""


class Adapted(NamedTuple):
    """Directions that suit a set of active constraints. One with an owner changes that row by one,
    and no other. The free ones change none, and are conjugate to each other and to the rest."""

    right: Array
    left: Array
    owners: Array
    """The constraint's row for each direction, or -1."""

    def by_row(self, values: Array, count: int) -> Array:
        """Each owned direction's value at its owner's place among `count` rows, and else zero."""
        owns = self.owners[:, None] == jnp.arange(count, dtype=jnp.int32)[None, :]
        return matvec(values, owns.astype(values.dtype))


_Elimination = tuple[Array, Array, Conjugate]
"""The tableau, the reciprocals of the pivots so far, and the directions so far."""


def conjugate_directions(W: Array) -> Conjugate:
    """A matrix that a batch shares is factored once. There is no derivative."""
    return on_stacks(partial(_of_stack))(lax.stop_gradient(W))


@jax.jit
def _of_stack(stack: Stack) -> Conjugate:
    return map_instances(directions_of, stack, is_native=stack.tree.shape[-1] <= LONGEST_REDUCTION)


def directions_of(W: Array) -> Conjugate:
    """Gauss-Jordan elimination down the diagonal meets the inverses of both triangular factors."""
    n, eps = len(W), epsilon(W.dtype)
    own = jnp.abs(diagonal(W))
    usual = jnp.where(own.max() > 0, own.max(), jnp.abs(W[0]).max())
    sizes = jnp.where(own > 0, own, jnp.where(usual > 0, usual, 1))
    sizes, tableau = vectorisable(sizes, W)
    positions = jnp.arange(len(sizes), dtype=jnp.int32)

    def eliminate(k: Array, state: _Elimination) -> _Elimination:
        tableau, reciprocals, (right, left, ridge) = state
        # The barriers keep the gathers out of the loop over the tableau, so that it works in place.
        row, column = lax.optimization_barrier((entry(tableau, k), entry(tableau, k, 1)))
        given, size, here = entry(row, k), entry(sizes, k), positions == k
        pivot = jnp.where(given > eps**0.6 * size, given, jnp.abs(given) + eps**0.3 * size)
        root, inverse = lax.optimization_barrier((lax.rsqrt(pivot), 1 / pivot))
        # A finished line is kept times its pivot, which makes the step one outer product.
        across, down = lax.optimization_barrier(
            (jnp.where(here, 2, row * inverse), jnp.where(here, 2 * pivot, column))
        )
        right, left = (
            put(found, k, root * jnp.where(here, 1, line * reciprocals))
            for found, line in ((right, column), (left, row))
        )
        return (
            tableau - down[:, None] * across[None, :],
            jnp.where(here, inverse, reciprocals),
            Conjugate(right, left, jnp.where(here, pivot - given, ridge)),
        )

    zeros = jnp.zeros_like(sizes)
    start = tableau, zeros, Conjugate(jnp.zeros_like(tableau), jnp.zeros_like(tableau), zeros)
    right, left, ridge = lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, start)[2]
    return Conjugate(right[:n, :n], left[:n, :n], ridge[:n])
