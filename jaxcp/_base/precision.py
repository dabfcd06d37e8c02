"""What each floating dtype can resolve."""

from typing import Any

import jax.numpy as jnp


def epsilon(dtype: Any) -> float:
    return float(jnp.finfo(dtype).eps)


def relative_tolerance(dtype: Any) -> float:
    """The violation allowed per unit of a row's terms."""
    return 3e-11 if jnp.finfo(dtype).bits == 64 else 2e-5


def data_tolerance(dtype: Any) -> float:
    """The violation allowed per unit of the problem's data, however large the terms."""
    return 1e-7 if jnp.finfo(dtype).bits == 64 else 2e-3
