"""The result of checking a point, and the error estimate that a method may supply."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

ESTIMATE_TOLERANCE = 1e-3
"""How far a linear solve must reduce its residual for its result to estimate the error."""


class Check(NamedTuple):
    """What a quick check found, from the user's own conditions."""

    f: Any
    """The function value there; it equals `Form.evaluate`."""
    residual: Array
    """The largest violation, in the user's units; infinite where it is undefined."""
    solved: Array
    """Whether the point seems to meet the tolerance, so that a method should prefer it."""
    settled: Array
    """Whether it meets it so clearly that further steps are of no use."""
    merit: Array
    """Ranks unsolved points: the lowest is returned if all fails."""
    certain: Array
    """Whether it is solved beyond doubt, and needs no `full_check`."""

    @classmethod
    def of(cls, f: Any, residual: Array, solved: Array) -> "Check":
        """A complete verdict: points rank by residual, and the first that passes is final."""
        residual = jnp.where(jnp.isnan(residual), jnp.inf, residual)
        return cls(f, residual, solved, solved, residual, solved)


class Estimate(NamedTuple):
    error: Array
    """The largest entry of the Newton correction."""
    is_resolved: Array
    """False if no correction could be computed, as where the solution is not isolated."""
