"""A regularised primal-dual interior-point method."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import select
from jaxcp._forms.affine import AffineBox, Balanced
from jaxcp._forms.base import largest
from jaxcp._forms.box import Box
from jaxcp._linalg.dense import diagonal_matrix, factor
from jaxcp._methods.balanced import BalancedSolver
from jaxcp._methods.base import halt_if
from jaxcp._methods.progress import Progress

_START = 10.0
_PATIENCE = 12
_RESTARTS = 2


class _State(NamedTuple):
    point: Array
    z: Array
    gaps: Array
    """Shape (2, n): distances to the lower and upper bounds, kept apart from z for precision."""
    multipliers: Array
    """Their multipliers; zero where there is no bound."""
    progress: Progress
    restarts: Array
    halt: Array


@dataclasses.dataclass(frozen=True)
class InteriorPoint(BalancedSolver):
    """Follow the central path with Mehrotra's predictor and corrector, from an infeasible start.

    It converges for monotone problems (`M + M'` positive semidefinite), singular and degenerate
    ones included, in a few dozen factorisations whatever their size. It ignores `z0`, unless that
    already solves the problem.
    """

    def _step_cap(self, form: AffineBox) -> int:
        return 200

    def _init(self, setup: Balanced, start: Array) -> _State:
        return _centred(setup.form, jnp.int32(0))

    def _step(self, setup: Balanced, state: _State) -> _State:
        form, (_, z, gaps, multipliers, progress, restarts, _) = setup.form, state
        lower, upper = form.bounds
        bounded, moving, eps = _is_bounded(form), lower < upper, epsilon(z.dtype)
        pairs = jnp.maximum(bounded.sum(dtype=z.dtype), 1)
        imbalance = jnp.where(moving, form.evaluate(z) - multipliers[0] + multipliers[1], 0)
        duality = (gaps * multipliers).sum() / pairs
        stiffness = (multipliers / gaps).sum(axis=0) + eps**0.8
        # Dividing by the stiffness keeps the rows comparable, which row pivoting relies on.
        weight = jnp.where(moving, 1 / (1 + stiffness), 0)
        diagonal = diagonal_matrix(jnp.where(moving, weight * stiffness, 1))
        factors = factor(weight[:, None] * form.M + diagonal)

        def direction(_: Array, last: tuple[Array, ...]) -> tuple[Array, ...]:
            """The step that aims the products at `target`, and from it the next target."""
            pull = jnp.where(bounded, last[-1] / gaps - multipliers, 0)
            dz = jnp.where(moving, factors.solve(weight * (pull[0] - pull[1] - imbalance)), 0)
            dgaps = jnp.where(bounded, jnp.stack([dz, -dz]), 0)
            dforces = pull - multipliers / gaps * dgaps
            shrink = jnp.where(bounded, jnp.maximum(-dgaps / gaps, -dforces / multipliers), 0)
            length = 1 / jnp.maximum(shrink.max() / 0.995, 1)
            reached = ((gaps + length * dgaps) * (multipliers + length * dforces)).sum() / pairs
            centring = jnp.where(duality > 0, jnp.minimum(reached / duality, 1) ** 3, 0)
            return length, dz, dgaps, dforces, centring * duality - length * dgaps * dforces

        blank = jnp.zeros_like(gaps)
        length, dz, dgaps, dforces, _ = lax.fori_loop(
            0, 2, direction, (jnp.zeros_like(duality), form.zeros, blank, blank, blank)
        )
        z, gaps, multipliers = (
            z + length * dz,
            gaps + length * dgaps,
            multipliers + length * dforces,
        )
        active = bounded & (gaps < multipliers)
        point = form.project(jnp.where(active[0], lower, jnp.where(active[1], upper, z)))
        progress = progress.update(jnp.maximum(jnp.sqrt(duality), largest(imbalance)))
        stuck = (progress.idle >= _PATIENCE) | ~(largest(z) < 1 / eps)
        # A start far smaller than the solution allows only tiny steps.
        again = stuck & (progress.record > eps**0.25) & (restarts < _RESTARTS)
        moved = _State(point, z, gaps, multipliers, progress, restarts, halt_if(stuck))
        return select(again, _centred(form, restarts + 1), moved)


def _centred(form: Box, restarts: Array) -> _State:
    """A start at which all complementary products are equal; further out at each restart."""
    (lower, upper), bounded = form.bounds, _is_bounded(form)
    size = _START * epsilon(lower.dtype) ** (-0.2 * restarts.astype(lower.dtype))
    margin = jnp.minimum(size, (upper - lower) / 2)
    z = jnp.clip(0, lower + margin, upper - margin)
    gaps = jnp.where(bounded, jnp.maximum(jnp.stack([z - lower, upper - z]), margin[None]), 1)
    multipliers = jnp.where(bounded, size * size / jnp.maximum(gaps, size), 0)
    unknown = Progress.start(jnp.array(jnp.inf, z.dtype))
    return _State(z, z, gaps, multipliers, unknown, restarts, halt_if(False))


def _is_bounded(form: Box) -> Array:
    lower, upper = form.bounds
    return jnp.isfinite(jnp.stack([lower, upper])) & (lower < upper)[None]
