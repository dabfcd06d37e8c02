"""The only source of SOLVED, INFEASIBLE and STATIONARY. docs/precision.md states the promise."""

# Each module registers the verdict on its kind of form.
from jaxcp._verdict import affine, large, nonlinear, pairs, piecewise, scenarios, stated, stationary

__all__ = [
    "affine",
    "large",
    "nonlinear",
    "pairs",
    "piecewise",
    "scenarios",
    "stated",
    "stationary",
]
