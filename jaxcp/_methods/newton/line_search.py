"""The backtracking line search that the Newton methods share."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.pytree import select
from jaxcp._forms.box import Box

Trial = TypeVar("Trial")


def backtrack(
    attempt: Callable[[Array], tuple[Trial, Array]],
    unmoved: Trial,
    lengths: Sequence[float],
    dtype: Any,
    is_usable: Array | bool = True,
) -> tuple[Trial, Array]:
    """The first acceptable trial and its length, or else `unmoved` and zero.

    `attempt(length)` gives a trial and whether it is acceptable. It is compiled once, and is not
    called at all unless the direction `is_usable`.
    """
    table = jnp.asarray(lengths, dtype)

    def goes_on(state: tuple[Any, Array, Array]) -> Array:
        return is_usable & ~state[1] & (state[2] < len(table))

    def advance(state: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        return *attempt(table[state[2]]), state[2] + 1

    trial, is_accepted, count = lax.while_loop(
        goes_on, advance, (unmoved, jnp.array(False), jnp.int32(0))
    )
    return select(is_accepted, trial, unmoved), jnp.where(is_accepted, table[count - 1], 0)


def geometric(ratio: float, count: int) -> tuple[float, ...]:
    """Lengths from one downwards."""
    return tuple(ratio**k for k in range(count))


HALVINGS = geometric(0.5, 21)


def decreases_enough(merit: Array, reference: Array, length: Array) -> Array:
    """Armijo's condition, for the norm of a residual that the full step would remove."""
    return (merit <= (1 - 1e-4 * length) * reference) & (merit < jnp.inf)


def towards(form: Box, z: Array, aim: Array, length: Array) -> Array:
    """A point in the box on the way to `aim`. The full step ends exactly on its bounds."""
    return jnp.where(length == 1, aim, form.project(z + length * (aim - z)))
