"""The two questions that can be asked about a point: a quick one, and the final one.

Methods give their iterates the `quick_check`, which is cheap to run and to compile. A point that it
leaves in doubt gets the `full_check`.
"""

from functools import singledispatch
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._forms.base import Form


class Check(NamedTuple):
    """What a screening found, from the user's own conditions."""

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


@singledispatch
def quick_check(form: Form, point: Array, tol: Array | None) -> Check:
    """`tol` bounds the violation; None asks for the default tolerance."""
    raise NotImplementedError(type(form).__name__)


@singledispatch
def full_check(form: Form, point: Array) -> Array:
    """Whether the point meets the default tolerance. Only an uncertain `quick_check` needs this."""
    raise NotImplementedError(type(form).__name__)


def has_full_check(form: Form) -> bool:
    return full_check.dispatch(type(form)) is not full_check.dispatch(Form)
