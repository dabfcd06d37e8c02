"""Checks on the fields of a solver."""

import math
import numbers
from typing import Any


def require_between(solver: Any, name: str, low: float, high: float = math.inf) -> None:
    """Raise unless the field is a number strictly between the limits."""
    value = getattr(solver, name)
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a Python number, but got {type(value).__name__}")
    if not low < float(value) < high:
        raise ValueError(f"{name} must lie in ({low}, {high}), but is {value}")
    # A NumPy scalar would carry its own precision into the iteration.
    object.__setattr__(solver, name, float(value))


def require_count(solver: Any, name: str, least: int = 0) -> None:
    value = getattr(solver, name)
    if not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer, but got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}")
