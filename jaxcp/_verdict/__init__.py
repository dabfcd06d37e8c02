"""The only source of SOLVED, INFEASIBLE and STATIONARY. docs/precision.md states the promise."""

from jaxcp._verdict import large, piecewise

__all__ = ["large", "piecewise"]
