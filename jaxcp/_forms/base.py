"""What the solver loop, the default policy and the derivative rule need from a problem."""

import abc
import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcp._base.pytree import Node, all_finite, differentiable_only_if
from jaxcp._base.status import Status


class Form(Node, abc.ABC):
    """One instance of a problem as solvers see it. Its unknown, the *point*, is a flat vector."""

    @abc.abstractmethod
    def starting_point(self, guess: Array | None) -> Array:
        """A finite, admissible point, near `guess` if there is one. The guess may hold NaN."""

    @abc.abstractmethod
    def evaluate(self, point: Array) -> Any:
        """What `Solution.f` reports: an array, a pytree or None."""

    @abc.abstractmethod
    def tangent(self, point: Array, change: "Change", exists: Array) -> Array:
        """How the solution `point` moves when the data move by `change`.

        Linear in `change`, and itself differentiable. Zero, whatever the data, unless `exists`.
        """

    def smoothed_tangent(
        self, point: Array, change: "Change", exists: Array, smoothing: Array
    ) -> tuple[Array, Array]:
        """The point beside the solution where each complementary product is `smoothing`, and how
        that point moves. With zero smoothing, these are `point` and its `tangent`."""
        raise NotImplementedError(
            "grad_smoothing is not available for this kind of problem. Leave it at 0.0 for the "
            "exact derivative, or state the problem as a dense LCP or MCP."
        )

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

    def with_factors(self, factors: Any) -> Self:
        """This form, with a first stage's factors for `tangent` to try. They may be of no use."""
        return self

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

    def freeze_unless(self, exists: Array) -> Self:
        """This form, guarded so that a failed instance's `evaluate` adds no NaN to a gradient."""
        return differentiable_only_if(exists, self)


class Change(NamedTuple):
    """A perturbation of a form's data: a tangent for each leaf that moves, None for the rest."""

    form: Form
    leaves: list[Array | None]

    @classmethod
    def from_tangent(cls, form: Form, tangent: Form) -> "Change":
        """From the tangent that a `custom_jvp` rule with symbolic zeros receives."""
        leaves = jax.tree.leaves(tangent)
        return cls(form, [None if isinstance(leaf, SymbolicZero) else leaf for leaf in leaves])

    def of(self, function: Callable[..., Any], *others: tuple[Any, Any]) -> Any:
        """The change in `function(form, *values)`; `others` are (value, tangent) pairs.

        Data that does not move costs nothing, and cannot add an infinite slope times zero.
        """
        leaves, structure = jax.tree.flatten(self.form)

        def of_moving(moving: list[Array | None], *values: Any) -> Any:
            data = [old if new is None else new for old, new in zip(leaves, moving, strict=True)]
            return function(jax.tree.unflatten(structure, data), *values)

        moving = [None if t is None else x for x, t in zip(leaves, self.leaves, strict=True)]
        primals, tangents = zip((moving, self.leaves), *others, strict=True)
        return jax.jvp(of_moving, primals, tangents)[1]


def largest(values: Array) -> Array:
    """The largest magnitude: zero if there are none, and infinite if any is NaN."""
    return jnp.max(jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values)), initial=0)
