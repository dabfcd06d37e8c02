"""The derivative of a form that is made of complementary pairs, exact or smoothed."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._derivative.central import ActiveSet, Centre, PathEquations, follow_path
from jaxcp._derivative.degenerate import Linearised, choose_active
from jaxcp._derivative.rule import Change, Rule
from jaxcp._forms.paired import Conditions


class PairedRule(Rule, PathEquations):
    """A subclass gives `solve_linearised`, which must be differentiable, and `small_members`."""

    def conditions(self, point: Array) -> Conditions:
        return self.form.conditions(point)

    def solve_linearised(
        self, point: Array, active: ActiveSet, pairs: Array, equations: Array, exists: Array
    ) -> Array:
        raise NotImplementedError

    def small_members(self, point: Array) -> tuple[Array, Array]:
        """The first and the second members that may be zero at this solution."""
        raise NotImplementedError

    def likely_active(self, point: Array) -> Array:
        """Where the first member is the active one, unless the solution is degenerate."""
        first, second = self.small_members(point)
        return first & ~second

    def linearise(self, point: Array) -> Linearised:
        return Linearised.of_pairs(self.form.as_pairs(), point)

    def active(self, point: Array, exists: Array) -> Array:
        """For each pair, whether the derivative keeps its first member at zero."""
        return choose_active(self._replace(factors=None), point, exists)

    def shift(self, point: Array, change: Change, exists: Array) -> Conditions:
        """What a change in the data does to the rows, if the point stays."""
        return change.of(lambda form: self.freeze(form, exists).conditions(point))

    def tangent(self, point: Array, change: Change, exists: Array) -> Array:
        return self.tangent_with(ActiveSet(self.active(point, exists)), point, change, exists)

    def tangent_with(self, active: ActiveSet, point: Array, change: Change, exists: Array) -> Array:
        shift = self.shift(point, change, exists)
        pairs, equations = -active.combine(shift), -shift.equations
        return self.solve_linearised(point, active, pairs, equations, exists)

    def find_centre(self, solution: Array, first: Array, smoothing: Array) -> Centre:
        start = Centre.near(solution, self.conditions(solution), first, smoothing)
        return follow_path(self, start, first, smoothing)

    def smoothed_tangent(
        self, point: Array, change: Change, exists: Array, smoothing: Array
    ) -> tuple[Array, Array]:
        point = lax.stop_gradient(point)
        first = lax.stop_gradient(self).likely_active(point)
        centre = _centre(self, point, first, smoothing)
        active = ActiveSet(first, centre.ratio)
        return centre.point, self.tangent_with(active, centre.point, change, exists)


@jax.custom_jvp
def _centre(rule: PairedRule, solution: Array, first: Array, smoothing: Array) -> Centre:
    return rule.find_centre(solution, first, smoothing)


def _centre_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Centre, Centre]:
    """Second derivatives need to know how the members move too."""
    rule, _, first, smoothing = primals
    centre, change = _centre(*primals), Change.from_tangent(rule.form, tangents[0].form)
    exists = smoothing > 0
    moved = rule.tangent_with(ActiveSet(first, centre.ratio), centre.point, change, exists)
    rows = change.of(
        lambda form, point: rule.freeze(form, exists).conditions(point), (centre.point, moved)
    )
    other = jnp.where(centre.active > 0, rows.members(first)[1], 0)
    return centre, Centre(moved, -centre.ratio * other, other)


_centre.defjvp(_centre_jvp, symbolic_zeros=True)
