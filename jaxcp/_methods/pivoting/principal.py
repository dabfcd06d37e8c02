"""Principal pivoting: the first attempt on small dense problems."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import select
from jaxcp._forms.affine import AffineBox
from jaxcp._linalg.dense import SMALL, diagonal, entry, logarithm, pick
from jaxcp._methods.terminating import TerminatingSolver
from jaxcp._xla.native import LONGEST_REDUCTION, vectorisable


class _Roles(NamedTuple):
    """Of each pair `z_i, f_i`, one is *basic* and follows from the tableau. The other is held."""

    scale: Array
    """A basic variable is stored times this, a held one over it. Negative where z is basic."""
    held: Array | None
    """z where it is held, and else zero. This and the rest are None if they are 0, 0 and inf."""
    least: Array | None
    """The range in which complementarity allows the stored basic variable to lie."""
    most: Array | None


class _State(NamedTuple):
    tableau: Array
    pivots: Array
    """The tableau's diagonal. Read from there, it would keep the update from working in place."""
    basic: Array
    roles: _Roles
    peak: Array
    """The largest value that each diagonal entry has had, which sets its rounding error."""
    swing: Array
    """The same for each basic variable."""
    next: Array
    going: Array


@dataclasses.dataclass(frozen=True)
class PrincipalPivoting(TerminatingSolver):
    """Exchange the most violated variable with its complement, by one rank-one update a step.

    This is a Bard-type method. It needs positive pivots, so it suits P-matrices, semidefinite
    ones and the conditions of convex quadratic programs, where it takes about one step for each
    unknown that ends off its bounds. Nothing prevents a cycle, so it gives up early.
    """

    _accepts = (AffineBox,)

    def _step_cap(self, form: AffineBox) -> int:
        return 4 * form.q.shape[0] + 8

    def _is_native(self, form: AffineBox) -> bool:
        return form.q.shape[0] <= SMALL

    def _has_native_steps(self, form: AffineBox) -> bool:
        return form.q.shape[0] <= LONGEST_REDUCTION

    def _init(self, form: AffineBox, start: Array, f: Array, warm: bool) -> _State:
        roles = _Roles(jnp.ones_like(f), None, None, None)
        if warm or not form.is_orthant:
            roles = _Roles(roles.scale, start, *_range_of_f(start, *form.bounds))
        # The added pairs have zero pivots, so they are never chosen.
        pivots, tableau, f, roles = vectorisable(diagonal(form.M), form.M, f, roles)
        return _choose(tableau, pivots, f, roles, jnp.zeros_like(f), jnp.abs(f))

    def _step(self, form: AffineBox, state: _State) -> _State:
        tableau, pivots, basic, roles, peak, swing, i, _ = state
        chosen = jnp.arange(len(basic), dtype=jnp.int32) == i
        row, column = entry(tableau, i), entry(tableau, i, 1)
        pivot, value = entry(pivots, i), entry(basic, i)
        own = jax.tree.map(lambda part: entry(part, i), roles)
        own, excess, value = _swap(own, value, pivot, *(entry(b, i) for b in form.bounds))
        # Rescaling the pair by the pivot turns the whole exchange into one exact outer product.
        # The barrier keeps the two factors' gathers out of the loop over the tableau.
        left, right = lax.optimization_barrier(
            (jnp.where(chosen, 2, column * (1 / pivot)), jnp.where(chosen, 0, row))
        )
        roles = select(chosen, own, roles)
        basic = jnp.where(chosen, value, basic - excess * left)
        tableau -= left[:, None] * right[None, :]
        pivots, basic = lax.optimization_barrier((pivots - left * right, basic))
        return _choose(tableau, pivots, basic, roles, peak, swing)

    def _point(self, form: AffineBox, state: _State) -> Array:
        scale, held = state.roles.scale, 0 if state.roles.held is None else state.roles.held
        # What is left of an exact zero would break a row that has no constant.
        is_noise = jnp.abs(state.basic) <= 16 * epsilon(scale.dtype) * state.swing
        free = jnp.where(is_noise, 0, state.basic / -scale)
        return form.project(jnp.where(scale < 0, free, held)[: len(form.q)])


def _range_of_f(z: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    zero = jnp.zeros_like(z)
    return jnp.where(z < upper, zero, -jnp.inf), jnp.where(z > lower, zero, jnp.inf)


def _swap(
    roles: _Roles, value: Array, pivot: Array, lower: Array, upper: Array
) -> tuple[_Roles, Array, Array]:
    """One pair's new roles, how far its basic variable was out of range, and its new value."""
    scale = -pivot / roles.scale
    if roles.held is None:
        return roles._replace(scale=scale), value, -value
    excess = value - jnp.clip(value, roles.least, roles.most)
    freed = scale < 0
    z = jnp.where(excess < 0, lower, upper)
    least, most = _range_of_f(z, lower, upper)
    swapped = _Roles(
        scale,
        jnp.where(freed, 0, z),
        jnp.where(freed, -scale * lower, least),
        jnp.where(freed, -scale * upper, most),
    )
    return swapped, excess, jnp.abs(scale) * roles.held - excess


def _choose(
    tableau: Array, pivots: Array, basic: Array, roles: _Roles, peak: Array, swing: Array
) -> _State:
    """The next pivot maximises `violation / sqrt(pivot)`, which is free of the unknowns' units."""
    peak = jnp.where(pivots > peak, pivots, peak)
    swing = jnp.where(jnp.abs(basic) > swing, jnp.abs(basic), swing)
    violation = -basic
    if roles.least is not None and roles.most is not None:
        violation = jnp.where(basic < roles.least, roles.least - basic, basic - roles.most)
    eligible = (violation > 0) & (pivots > epsilon(basic.dtype) ** 0.7 * peak)
    merit = (logarithm(violation) >> 1) - (logarithm(pivots) >> 2)
    return _State(tableau, pivots, basic, roles, peak, swing, *pick(merit, eligible))
