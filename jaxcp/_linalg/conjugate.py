"""Directions that are conjugate in a monotone matrix, and stay so as constraints come and go."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.native import LONGEST_REDUCTION, vectorisable
from jaxcp._base.precision import epsilon
from jaxcp._batch.stack import Stack, map_instances, on_stacks
from jaxcp._linalg.dense import diagonal, entry, put


class Conjugate(NamedTuple):
    """`left @ (W + diag(ridge)) @ right.T` is the identity, so the inverse is `right.T @ left`."""

    right: Array
    left: Array
    ridge: Array
    """Zero, except where a pivot was not clearly positive."""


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

    def eliminate(k: Array, state: tuple[Array, Conjugate]) -> tuple[Array, Conjugate]:
        tableau, (right, left, ridge) = state
        row, column, size = entry(tableau, k), entry(tableau, k, 1), entry(sizes, k)
        given, here = entry(row, k), positions == k
        pivot = jnp.where(given > eps**0.6 * size, given, jnp.abs(given) + eps**0.3 * size)
        # The barrier keeps these gathers out of the loop over the tableau, so it works in place.
        across, down, root = lax.optimization_barrier(
            (jnp.where(here, 1, row) / pivot, jnp.where(here, 1, column), lax.rsqrt(pivot))
        )
        right, left = (
            put(found, k, jnp.where(positions <= k, line, 0))
            for found, line in ((right, down * root), (left, across / root))
        )
        cleared = jnp.where(here[:, None] | here[None, :], 0, tableau)
        tableau = cleared - down[:, None] * across[None, :]
        return tableau, Conjugate(right, left, jnp.where(here, pivot - given, ridge))

    blank = Conjugate(jnp.zeros_like(tableau), jnp.zeros_like(tableau), jnp.zeros_like(sizes))
    right, left, ridge = lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, (tableau, blank))[1]
    return Conjugate(right[:n, :n], left[:n, :n], ridge[:n])
