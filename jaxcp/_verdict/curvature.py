"""SOLVED or STATIONARY, for a point that meets the first-order conditions of some players.

It is STATIONARY if a player's Lagrangian curves downward in a direction of its critical cone: one
that keeps the constraints with a positive multiplier, and breaks no other that is active. The
curvature must be negative by more than the tolerance, and by more than the point's error explains.

Curvature that vanishes, as that of `x**3` does at zero, decides nothing. So where it is negative
just beside the point, the point is STATIONARY too if a descent from there runs away.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.noise import noise
from jaxcp._base.precision import epsilon, relative_tolerance
from jaxcp._base.pytree import finite_or_zero
from jaxcp._base.status import Status
from jaxcp._forms.base import Form, largest
from jaxcp._forms.box import Box
from jaxcp._forms.large import LargeBox
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._forms.optimality import Optimality, Players, jacobian_at
from jaxcp._forms.program import Program
from jaxcp._linalg.curvature import (
    Cone,
    is_semidefinite,
    is_semidefinite_on,
    negative_curvature,
    negative_curvature_by_products,
)
from jaxcp._linalg.operators import Dense, MatrixFree, Operator
from jaxcp._linalg.pattern import Route

# In a large problem, a player with up to this many unknowns gets a dense Hessian.
_LARGEST_DENSE = 400
_TRIAL_STEP = 0.03  # of each unknown's size


def is_convex(optimality: Optimality, form: Form) -> Array | None:
    """For a stack of quadratic programs, which are certainly convex. None for other problems.

    It works on the stack's own arrays, so that a matrix that instances share is factored once.
    """
    if not isinstance(form, Program):
        return optimality.is_convex
    # The pivots that the first method needs already show which matrices are definite.
    is_definite = jnp.broadcast_to((form.directions.ridge == 0).all(axis=-1), form.W.shape[:-2])
    return lax.cond(is_definite.all(), lambda: is_definite, lambda: is_semidefinite(form.W))


def is_clearly_optimal(optimality: Optimality, form: Form, point: Array) -> Array:
    """The quick check. A point that it leaves in doubt needs `examine`."""
    if isinstance(form, LargeBox):
        return jnp.array(False)
    box = optimality.box(form)
    jacobian = jacobian_at(box, point)
    critical = _critical_cone(optimality, box, point, jacobian)

    def curves_upward(jacobian: Operator) -> Array:
        is_clear = jnp.array(True)
        for players in optimality.groups(point):
            H, A = _blocks(box, point, jacobian, players)
            is_clear &= jax.vmap(is_semidefinite_on)(H, A, _own(critical.cone, players)).all()
        return is_clear

    def beside(step: Array) -> Array:
        return curves_upward(jacobian_at(box, _just_beside(box, point, step)))

    return curves_upward(jacobian) & lax.map(beside, critical.steps).all()


class Finding(NamedTuple):
    status: Array
    direction: Array
    """In the shape of the point. For STATIONARY, how each player that can improve may do so.
    For SOLVED, zeros, or else a step that `runs_away` must still clear."""


def examine(optimality: Optimality, form: Form, point: Array) -> Finding:
    """The full check."""
    box = optimality.box(form)
    jacobian, zeros = jacobian_at(box, point), jnp.zeros_like(point)
    cone, nearby, steps = _critical_cone(optimality, box, point, jacobian)
    other = jacobian_at(box, nearby) if isinstance(box, NonlinearBox) else None

    def search(step: Array) -> Array:
        """With a step, that step for the players whose curvature just beside z is negative."""
        beside, result = _just_beside(box, point, step), zeros
        there = jacobian if other is None else jacobian_at(box, beside)
        for players in optimality.groups(point):
            if isinstance(box, LargeBox) and players.unknowns.shape[1] > _LARGEST_DENSE:
                error = (
                    None if other is None else MatrixFree(lambda x: other @ x - jacobian @ x, zeros)
                )
                found = lax.map(partial(_by_products, there, error, cone), players)
            else:
                H, A = _blocks(box, point, jacobian, players)
                change = jnp.zeros_like(H)
                if other is not None:
                    change = _blocks(box, nearby, other, players)[0] - H
                    H = _blocks(box, beside, there, players)[0]
                found = jax.vmap(negative_curvature)(H, change, A, _own(cone, players))
            lengths = jnp.abs(found).max(axis=1, keepdims=True)
            found = jnp.where((step != 0).any(), step[players.unknowns], found / lengths)
            result = result.at[players.unknowns].set(jnp.where(lengths > 0, found, 0))
        return result

    tried = zeros[None]
    if other is not None:
        # Only one step gets a descent, so the one that points downhill comes first.
        slopes = lax.map(lambda x: (x * box.evaluate(_just_beside(box, point, x))).sum(), steps)
        tried = jnp.concatenate([tried, jnp.where(slopes[0] <= slopes[1], steps, steps[::-1])])
    count, direction = lax.while_loop(
        lambda state: (state[0] < len(tried)) & (state[1] == 0).all(),
        lambda state: (state[0] + 1, search(tried[state[0]])),
        (jnp.int32(0), zeros),
    )
    is_saddle = (count == 1) & (direction != 0).any()
    return Finding(jnp.where(is_saddle, jnp.int32(Status.STATIONARY), Status.SOLVED), direction)


def runs_away(step: Array, way: Array) -> Array:
    """Whether a descent that began a short `step` from z, and ended at z + `way`, shows that z is
    no minimum. One that begins near a minimum stays near."""
    return ~(jnp.linalg.norm(jnp.where(step != 0, way, 0)) <= 3 * jnp.linalg.norm(step))


def _just_beside(box: Box, point: Array, step: Array) -> Array:
    """Far enough to pass an inflection, which a solve locates to the root of its tolerance."""
    return box.project(point + relative_tolerance(point.dtype) ** 0.4 / _TRIAL_STEP * step)


class _Critical(NamedTuple):
    cone: Cone
    """Each of its masks has an entry for every unknown and multiplier."""
    nearby: Array
    """A point that differs by about as much as this one is uncertain."""
    steps: Array
    """Two short steps of the free unknowns, which are opposite except next to a bound."""


def _critical_cone(optimality: Optimality, box: Box, point: Array, jacobian: Operator) -> _Critical:
    f, (lower, upper), is_primal = box.evaluate(point), box.bounds, optimality.is_primal(point)
    eps, tolerance = epsilon(point.dtype), 8 * relative_tolerance(point.dtype)
    start = Box.starting_point(box, getattr(box, "origin", None))
    extents = jnp.where(is_primal, jnp.maximum(jnp.abs(point), jnp.abs(start)), 0)
    constants, row_sums = jnp.abs(f - jacobian @ point), jacobian.magnitude(jnp.ones_like(point))
    # An unknown that should be zero may be left with rounding, of the others or of the data.
    unit = largest(jnp.maximum(extents, finite_or_zero(constants / row_sums)))
    rounding = 32 * eps / tolerance * jnp.minimum(unit, 1)
    sizes = jnp.abs(point) + jnp.where(is_primal & box.is_free(point), rounding, 0)
    terms = jacobian.magnitude(sizes) + constants
    inverse_terms = finite_or_zero(1 / terms)

    # A nonzero row keeps its unknown on a bound. For a multiplier, the constraint is inactive.
    gap = jnp.where(f > 0, point - lower, upper - point)
    is_determined = (jnp.abs(f) > tolerance * terms) & (gap * row_sums <= jnp.abs(f)) | (
        lower == upper
    )
    # A multiplier is positive if it has a visible share in the rows of the unknowns.
    share = jnp.abs(point) * jacobian.magnitude(jnp.where(is_primal, inverse_terms, 0))
    tight = ~is_primal & ~is_determined
    at_lower, at_upper = (x <= tolerance * sizes for x in (point - lower, upper - point))
    cone = Cone(
        free=is_primal & ~is_determined,
        side=jnp.where(is_primal, at_lower.astype(f.dtype) - at_upper.astype(f.dtype), 0),
        held=tight & ((share > tolerance) | (lower == -jnp.inf)),
        tight=tight,
    )

    # An entry is about as uncertain as the rows in which it appears.
    backward_errors = jnp.where(is_determined, 0, jnp.abs(f) * inverse_terms)
    errors = 4 * finite_or_zero(jacobian.magnitude(backward_errors) / row_sums) + 64 * eps
    errors = jnp.where(is_primal, jnp.minimum(errors, 0.01), errors)
    nearby = box.project(point + errors * sizes * (0.5 + noise(len(point), 0, point.dtype)))
    return _Critical(cone, nearby, jnp.where(cone.free[None], _trial_steps(box, point, extents), 0))


def _trial_steps(box: Box, point: Array, extents: Array) -> Array:
    """Irregular, so that no symmetry of the model hides a way down."""
    usual = largest(extents)
    is_tiny = extents <= epsilon(point.dtype) ** 0.5 * usual
    lengths = jnp.where(is_tiny, jnp.where(usual > 0, usual, 1), extents)
    lengths *= _TRIAL_STEP * (1 + noise(len(point), 1, point.dtype)) / 2
    step = jnp.where(noise(len(point), 2, point.dtype) < 0.5, lengths, -lengths)
    steps = jnp.stack([step, -step])
    is_blocked = jax.vmap(lambda x: ~box.is_free(_just_beside(box, point, x)))(steps)
    return jnp.where(is_blocked, -steps, steps)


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


def _by_products(jacobian: Operator, error: Operator | None, cone: Cone, player: Players) -> Array:
    is_own = jnp.zeros_like(cone.free).at[jnp.concatenate(player)].set(True)
    cone = Cone(cone.free & is_own, cone.side, cone.held & is_own, cone.tight & is_own)
    return negative_curvature_by_products(jacobian, error, cone)[player.unknowns]
