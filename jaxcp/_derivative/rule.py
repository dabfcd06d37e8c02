"""What a derivative rule is given, and what it must provide."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcp._base.pytree import Node, differentiable_only_if
from jaxcp._forms.base import Form


class Change(NamedTuple):
    """A perturbation of a form's data: a tangent for each leaf that moves, None for the rest."""

    form: Any
    leaves: list[Array | None]

    @classmethod
    def from_tangent(cls, form: Form, tangent: Form) -> "Change":
        """From the tangent that a `custom_jvp` rule with symbolic zeros receives."""
        leaves = jax.tree.leaves(tangent)
        return cls(form, [None if isinstance(leaf, SymbolicZero) else leaf for leaf in leaves])

    def moves(self, part: Callable[[Any], Any]) -> bool:
        """Whether any leaf of `part(form)` does."""
        tangent = jax.tree.unflatten(jax.tree.structure(self.form), self.leaves)
        return bool(jax.tree.leaves(part(tangent)))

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


class Rule(Node, abc.ABC):
    """How the solution of one kind of form moves with the form's data."""

    form: Any
    factors: Any
    """What the first method left in `Attempt.factors`. A later method may have found the point."""

    def __init__(self, form: Any, factors: Any = None) -> None:
        self._assign(form=form, factors=factors)

    @abc.abstractmethod
    def tangent(self, point: Array, change: Change, exists: Array) -> Array:
        """How the solution `point` moves when the data move by `change`.

        Linear in `change`, and itself differentiable. Zero, whatever the data, unless `exists`.
        """

    def smoothed_tangent(
        self, point: Array, change: Change, exists: Array, smoothing: Array
    ) -> tuple[Array, Array]:
        """The point beside the solution where each complementary product is `smoothing`, and how
        that point moves. The smoothing is positive if the solution `exists`, and else zero."""
        raise NotImplementedError(
            "grad_smoothing is not available for this kind of problem. Leave it at 0.0 for the "
            "exact derivative, or state the problem as a dense LCP or MCP."
        )

    @staticmethod
    def freeze(form: Any, exists: Array) -> Any:
        """The form, guarded so that a failed instance adds no NaN to a gradient."""
        return differentiable_only_if(exists, form)


def unguarded(form: Any, exists: Array) -> Any:
    """`Rule.freeze` for a form that is linear in its data. The derivative in a matrix is then the
    finite point, so no NaN arises, and a matrix that a batch shares stays shared."""
    return form
