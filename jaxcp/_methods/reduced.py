"""A first stage that solves the box problem which an elimination leaves."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.status import Status
from jaxcp._forms.block_form import Reducible
from jaxcp._methods.base import Limits, Solver
from jaxcp._methods.finite import FiniteSolver, Found
from jaxcp._xla.native import fits_a_kernel


@dataclasses.dataclass(frozen=True)
class Reduced(FiniteSolver):
    """Applies a method for box problems to the one that an elimination has left."""

    method: Solver

    def _step_cap(self, form: Reducible) -> int:
        return self.method._step_cap(example_box(form))

    def _is_native(self, form: Reducible) -> bool:
        return self.method._is_native(example_box(form)) and fits_a_kernel(form)

    def _search(self, form: Reducible, start: Array, limits: Limits) -> Found:
        box = form.box()
        guess = box.starting_point(form.to_box(start) if limits.warm else None)
        # Only the original's verdict counts, and an absolute tolerance is the cheapest to test.
        inner = limits._replace(tol=jnp.zeros((), start.dtype), history=None)
        result = self.method._run(box, guess, inner, None)
        point = form.from_box(result.point, result.f)
        return Found(point, result.steps, result.status == Status.MAX_STEPS)


def example_box(form: Reducible) -> Any:
    """The shapes of `form.box()`."""
    return jax.eval_shape(type(form).box, form)
