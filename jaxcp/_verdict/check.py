"""The two questions that can be asked about a point: a quick one, and the final one."""

from functools import singledispatch
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._forms.base import Form


class Check(NamedTuple):
    """The verdict on one point, from the user's own conditions."""

    f: Any
    """The function value there; it equals `Form.evaluate`."""
    residual: Array
    """The largest violation, in the user's units; infinite where it is undefined."""
    solved: Array
    """Whether the point meets the tolerance."""
    settled: Array
    """Whether it meets it so clearly that further steps are of no use."""
    merit: Array
    """Ranks unsolved points: the lowest is returned if all fails."""

    @classmethod
    def of(cls, f: Any, residual: Array, solved: Array) -> "Check":
        """The usual case: points rank by residual, and the first that passes is final."""
        residual = jnp.where(jnp.isnan(residual), jnp.inf, residual)
        return cls(f, residual, solved, solved, residual)


@singledispatch
def screen(form: Form, point: Array, tol: Array | None) -> Check:
    """What methods ask at each step. `tol` bounds the residual; None is the default tolerance."""
    raise NotImplementedError(type(form).__name__)
