"""SOLVED or STATIONARY, for a point that meets the first-order conditions of some players.

It is STATIONARY if a player's Lagrangian curves downward in a direction of its critical cone: one
that keeps the constraints with a positive multiplier, and breaks no other that is active. The
curvature must be negative by more than the tolerance, and by more than the point's error explains.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.noise import noise
from jaxcp._base.precision import epsilon, relative_tolerance
from jaxcp._base.pytree import finite_or_zero
from jaxcp._forms.base import Form, largest
from jaxcp._forms.box import Box
from jaxcp._forms.large import LargeBox
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._forms.optimality import Optimality, Players, jacobian_at
from jaxcp._linalg.curvature import (
    Cone,
    is_semidefinite_on,
    negative_curvature,
    negative_curvature_by_products,
)
from jaxcp._linalg.operators import Dense, MatrixFree, Operator
from jaxcp._linalg.pattern import Route

# In a large problem, a player with up to this many unknowns gets a dense Hessian.
_LARGEST_DENSE = 400


def is_clearly_optimal(optimality: Optimality, form: Form, point: Array) -> Array:
    """The quick check. A point that it leaves in doubt needs `improving_direction`."""
    if isinstance(form, LargeBox):
        return jnp.array(False)
    box = optimality.box(form)
    jacobian, is_clear = jacobian_at(box, point), jnp.array(True)
    cone = _critical_cone(optimality, box, point, jacobian).cone
    for players in optimality.groups(point):
        H, A = _blocks(box, point, jacobian, players)
        is_clear &= jax.vmap(is_semidefinite_on)(H, A, _own(cone, players)).all()
    return is_clear


def improving_direction(optimality: Optimality, form: Form, point: Array) -> Array:
    """In the shape of the point: for each player that can improve alone, a way to do so."""
    box = optimality.box(form)
    jacobian, direction = jacobian_at(box, point), jnp.zeros_like(point)
    cone, nearby = _critical_cone(optimality, box, point, jacobian)
    other = jacobian_at(box, nearby) if isinstance(box, NonlinearBox) else None
    for players in optimality.groups(point):
        if isinstance(box, LargeBox) and players.unknowns.shape[1] > _LARGEST_DENSE:
            found = lax.map(partial(_by_products, jacobian, other, cone), players)
        else:
            H, A = _blocks(box, point, jacobian, players)
            changed = H if other is None else _blocks(box, nearby, other, players)[0]
            found = jax.vmap(negative_curvature)(H, changed - H, A, _own(cone, players))
        lengths = jnp.abs(found).max(axis=1, keepdims=True)
        direction = direction.at[players.unknowns].set(jnp.where(lengths > 0, found / lengths, 0))
    return direction


class _Critical(NamedTuple):
    cone: Cone
    """Each of its masks has an entry for every unknown and multiplier."""
    nearby: Array
    """A point that differs by about as much as this one is uncertain."""


def _critical_cone(optimality: Optimality, box: Box, point: Array, jacobian: Operator) -> _Critical:
    f, (lower, upper), is_primal = box.evaluate(point), box.bounds, optimality.is_primal(point)
    eps, tolerance = epsilon(point.dtype), 8 * relative_tolerance(point.dtype)
    # An unknown that is computed to be zero may be left with rounding.
    given = jnp.maximum(
        jnp.abs(point), jnp.abs(Box.starting_point(box, getattr(box, "origin", None)))
    )
    unit = jnp.minimum(largest(jnp.where(is_primal, given, 0)), 1)
    sizes = jnp.abs(point) + jnp.where(
        is_primal & box.is_free(point), 32 * eps / tolerance * unit, 0
    )
    terms = jacobian.magnitude(sizes) + jnp.abs(f - jacobian @ point)
    reach = jacobian.magnitude(jnp.ones_like(point))

    # An unknown that its row presses on a bound cannot move, and such a multiplier's row is slack.
    gap = jnp.where(f > 0, point - lower, upper - point)
    is_pressed = (jnp.abs(f) > tolerance * terms) & (gap * reach <= jnp.abs(f)) | (lower == upper)
    inverse_terms = finite_or_zero(1 / terms)
    share = jnp.abs(point) * jacobian.magnitude(jnp.where(is_primal, inverse_terms, 0))
    tight = ~is_primal & ~is_pressed
    at_lower, at_upper = (x <= tolerance * sizes for x in (point - lower, upper - point))
    cone = Cone(
        free=is_primal & ~is_pressed,
        side=jnp.where(is_primal, at_lower.astype(f.dtype) - at_upper.astype(f.dtype), 0),
        held=tight & ((share > tolerance) | (lower == -jnp.inf)),
        tight=tight,
    )

    backward_errors = jnp.where(is_pressed, 0, jnp.abs(f) * inverse_terms)
    errors = 4 * finite_or_zero(jacobian.magnitude(backward_errors) / reach) + 64 * eps
    errors = jnp.where(is_primal, jnp.minimum(errors, 0.01), errors)
    nearby = box.project(point + errors * sizes * (0.5 + noise(len(point), 0, point.dtype)))
    return _Critical(cone, nearby)


def _own(cone: Cone, players: Players) -> Cone:
    unknowns, rows = players
    return Cone(cone.free[unknowns], cone.side[unknowns], cone.held[rows], cone.tight[rows])


def _blocks(box: Box, point: Array, jacobian: Operator, players: Players) -> tuple[Array, Array]:
    """For each player, the Hessian of its Lagrangian and the slopes of minus its constraints."""
    (count, size), columns = players.unknowns.shape, jnp.concatenate(players, axis=1)
    if isinstance(jacobian, Dense):
        rows = jacobian.array[players.unknowns[:, :, None], columns[:, None, :]]
    elif isinstance(box, LargeBox) and box.route is not Route.ITERATE:
        i, j, values = map(jnp.asarray, box.entries_at(point))
        nowhere = jnp.full(len(point), max(count, columns.shape[1]), jnp.int32)
        owners = nowhere.at[players.unknowns].set(jnp.arange(count, dtype=jnp.int32)[:, None])
        slots = nowhere.at[columns].set(jnp.arange(columns.shape[1], dtype=jnp.int32)[None])
        values = jnp.where((owners[i] == owners[j]) | (slots[j] >= size), values, 0)
        rows = jnp.zeros((count, size, columns.shape[1]), point.dtype)
        rows = rows.at[owners[i], slots[i], slots[j]].add(values, mode="drop")
    else:

        def row(k: Array) -> Array:
            unit = jnp.zeros_like(point).at[players.unknowns.ravel()[k]].set(1)
            return jacobian.transposed_product(unit)[columns[k // size]]

        rows = lax.map(row, jnp.arange(count * size, dtype=jnp.int32)).reshape(count, size, -1)
    rows = finite_or_zero(rows)
    return rows[:, :, :size], -rows[:, :, size:].swapaxes(1, 2)


def _by_products(jacobian: Operator, other: Operator | None, cone: Cone, player: Players) -> Array:
    is_own = jnp.zeros_like(cone.free).at[jnp.concatenate(player)].set(True)
    cone = Cone(cone.free & is_own, cone.side, cone.held & is_own, cone.tight & is_own)
    error = None if other is None else MatrixFree(lambda x: other @ x - jacobian @ x, cone.side)
    return negative_curvature_by_products(jacobian, error, cone)[player.unknowns]
