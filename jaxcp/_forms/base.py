"""What the solver loop, the default policy and the derivative rule need from a problem."""

import abc
import contextlib
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.pytree import Node, all_finite
from jaxcp._base.status import Status


class Form(Node, abc.ABC):
    """One instance of a problem as solvers see it. Its unknown, the *point*, is a flat vector."""

    @abc.abstractmethod
    def starting_point(self, guess: Array | None) -> Array:
        """A finite, admissible point, near `guess` if there is one. The guess may hold NaN."""

    @abc.abstractmethod
    def evaluate(self, point: Array) -> Any:
        """What `Solution.f` reports: an array, a pytree or None."""

    def assemble(self) -> "Form":
        """The form that later stages and `full_check` see. It has the same points, and may hold
        what a first stage can do without."""
        return self

    @property
    def entries(self) -> int:
        """How many numbers a step works on."""
        return sum(leaf.size for leaf in jax.tree.leaves(self))

    def compiled_apart(self) -> contextlib.AbstractContextManager[Self]:
        """Outside `jit`, this form with the user's function left to the host, if it can be."""
        return contextlib.nullcontext(self)

    def is_valid(self) -> Array:
        """False makes the status INVALID_INPUT."""
        return all_finite(self)

    def has_answer(self, status: Array) -> Array:
        """Whether a solve that ended so found what the model asks for, and has a derivative."""
        return status == Status.SOLVED

    def blank_certificate(self) -> Array | None:
        """Zeros in the shape of a proof of infeasibility, for forms that can have one."""
        return None

    def smooth_evaluate(self, point: Array) -> Any:
        """`evaluate` as derivatives see it, for forms that must keep clear of infinite slopes."""
        return self.evaluate(point)


def largest(values: Array) -> Array:
    """The largest magnitude: zero if there are none, and infinite if any is NaN."""
    return jnp.max(jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values)), initial=0)
