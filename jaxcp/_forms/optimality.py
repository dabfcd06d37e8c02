"""What it takes to tell an optimum from any other solution of the first-order conditions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._base.inputs import AnyArray
from jaxcp._base.pytree import Node, finite_or_zero
from jaxcp._forms.base import Form
from jaxcp._forms.box import Box
from jaxcp._forms.large import LargeBox
from jaxcp._forms.pairs import Pairs
from jaxcp._forms.program import Program
from jaxcp._linalg.operators import Dense, Operator


class Players(NamedTuple):
    """Players with equally many unknowns and constraints. Each has a row of positions in the point.

    Constraints that several share come last, in the same order for all.
    """

    unknowns: AnyArray
    multipliers: AnyArray


class Optimality(Node):
    """Goes with a form that states Karush-Kuhn-Tucker conditions, as a box problem or its equal.

    The point is `primal` unknowns and then the multipliers. The row of an unknown is the slope of
    its owner's Lagrangian, and that of a multiplier is minus its constraint.
    """

    _static = ("primal", "policy", "retries")
    primal: int
    policy: Callable[[Form], tuple[Any, ...]]
    """The methods for the box problem, from a better start."""
    retries: bool
    """Whether a solve that fails should also try a better start."""
    players: list[Players] | None
    """None stands for one player with all unknowns and constraints."""
    is_convex: Array | None
    """For a quadratic program that is stated as a box problem, whether it is certainly convex."""

    def __init__(
        self,
        primal: int,
        policy: Callable[[Form], tuple[Any, ...]],
        retries: bool,
        players: list[Players] | None = None,
        is_convex: Array | None = None,
    ) -> None:
        self._assign(primal=primal, policy=policy, retries=retries, players=players)
        self._assign(is_convex=is_convex)

    def box(self, form: Form) -> Box:
        if isinstance(form, Box):
            return form
        assert isinstance(form, Program | Pairs)
        box = (form if isinstance(form, Program) else Program.of(form)).as_box()
        # A row that is switched off has its multiplier fixed at zero.
        is_off, unlimited = box.q == jnp.inf, jnp.full_like(box.q, jnp.inf)
        return box._replace(q=jnp.where(is_off, 0, box.q), upper=jnp.where(is_off, 0, unlimited))

    def groups(self, point: Array) -> list[Players]:
        if self.players is not None:
            return self.players
        positions = jnp.arange(len(point), dtype=jnp.int32)[None]
        return [Players(positions[:, : self.primal], positions[:, self.primal :])]

    def unknowns_of_movers(self, direction: Array) -> Array:
        """Marks all unknowns of the players that the direction moves, or of all if it is zero."""
        marks = jnp.zeros(len(direction), bool)
        for unknowns, _ in self.groups(direction):
            moves = (direction[unknowns] != 0).any(axis=1, keepdims=True) | (direction == 0).all()
            marks = marks.at[unknowns].set(moves)
        return marks

    def is_primal(self, point: Array) -> Array:
        return jnp.arange(len(point), dtype=jnp.int32) < self.primal


def jacobian_at(box: Box, point: Array) -> Operator:
    if isinstance(box, LargeBox):
        return box.linearise(point)
    return Dense(finite_or_zero(box.jacobian(point)))
