"""Bounds as `LCP` and `MCP` store them: None for the default, so that kernels can omit it."""

import math
from typing import Any

from jaxcp._base.inputs import snapshot
from jaxcp._problems.base import Problem


class BoundedProblem(Problem):
    _lower: Any
    _upper: Any

    @property
    def lower(self) -> Any:
        return 0.0 if self._lower is None else self._lower

    @property
    def upper(self) -> Any:
        return math.inf if self._upper is None else self._upper


def stored_bounds(lower: Any, upper: Any) -> tuple[Any, Any]:
    """The bounds, with None for a plain number that equals the default."""
    for name, bound, unbounded in ("lower", lower, "-inf"), ("upper", upper, "inf"):
        if bound is None:
            raise TypeError(f"{name} must be a number or an array, but got None; use {unbounded}")
    return (
        None if type(lower) in (int, float) and lower == 0 else snapshot(lower),
        None if type(upper) is float and upper == math.inf else snapshot(upper),
    )
