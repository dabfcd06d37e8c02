"""For code that is written once and runs both in NumPy, on the host, and in JAX."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

State = TypeVar("State")


def namespace(array: Any) -> Any:
    """`numpy` or `jax.numpy`."""
    return np if isinstance(array, np.ndarray) else jnp


def repeat(xp: Any, count: int, body: Callable[[Any, State], State], state: State) -> State:
    """`lax.fori_loop` from zero, which compiles `body` once, or for NumPy a Python loop."""
    if xp is not np:
        return lax.fori_loop(0, count, body, state)
    for number in range(count):
        state = body(number, state)
    return state
