"""Mehrotra's predictor and corrector for a box problem, in JAX or NumPy, with any linear solver."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._base.arrays import namespace
from jaxcp._forms.box import Box
from jaxcp._linalg.systems import Solved
from jaxcp._methods.newton.guess import ActiveBounds

_TO_BOUNDARY = 0.995
_SHORT_PREDICTOR = 0.1

Factor = Callable[[Any], Callable[[Any, Any], Solved]]
"""Takes d, and gives a solve with `J + diag(d)` that takes a right-hand side and a guess.

The solve leaves fixed unknowns at zero.
"""


class Bounds(Protocol):
    """The finite bounds of the unknowns that are not fixed. Each has a gap and a multiplier."""

    @property
    def signs(self) -> Any:
        """1 for a lower bound, -1 for an upper one, and 0 for padding, which has the gap 1 and the
        multiplier 0."""

    def gather(self, vector: Any) -> Any:
        """For each bound, the entry of its unknown."""

    def add_up(self, values: Any) -> Any:
        """For each unknown, the sum over its bounds."""


class Iterate(NamedTuple):
    z: Any
    gaps: Any
    """The distances to the bounds. They are unknowns of their own, so that none cancels to zero."""
    multipliers: Any


class Step(NamedTuple):
    direction: Iterate
    length: Any
    """The longest, up to one, that keeps the gaps and multipliers positive."""
    is_active: Any
    """The bounds whose gap shrinks faster than their multiplier (Tapia's indicator)."""
    is_resolved: Any
    iterations: Any
    """With `is_resolved`, as in `Solved`."""

    def taken_from(self, iterate: Iterate) -> Iterate:
        pairs = zip(iterate, self.direction, strict=True)
        return Iterate(*(x + self.length * change for x, change in pairs))


def mehrotra_step(
    bounds: Bounds, factor: Factor, iterate: Iterate, f: Any, infeasibility: Any = 0.0
) -> Step:
    """`infeasibility` is by how much the true distances from z to its bounds exceed the gaps."""
    xp, (_, gaps, multipliers), signs = namespace(f), iterate, bounds.signs
    stiffness, divisors = multipliers / gaps, xp.where(signs == 0, 1, multipliers)
    solve, offset = factor(bounds.add_up(stiffness)), stiffness * infeasibility

    def newton_step(target: Any, last: Step) -> Step:
        """The step that aims the products at `target`."""
        pull = target / gaps
        right = bounds.add_up(signs * (pull - offset)) - f
        dz, is_resolved, _, iterations = solve(right, last.direction.z)
        dgaps = signs * bounds.gather(dz) + infeasibility
        dmultipliers = pull - multipliers - stiffness * dgaps
        rates = dgaps / gaps, dmultipliers / divisors
        length = 1 / xp.maximum(-xp.minimum(*rates).min(initial=0) / _TO_BOUNDARY, 1)
        direction, spent = Iterate(dz, dgaps, dmultipliers), last.iterations + iterations
        return Step(direction, length, rates[0] < rates[1], is_resolved, spent)

    def corrector_target(predictor: Step) -> Any:
        (_, dgaps, dmultipliers), length = predictor.direction, predictor.length
        total = (gaps * multipliers).sum()
        reached = ((gaps + length * dgaps) * (multipliers + length * dmultipliers)).sum()
        centring = xp.minimum(reached / xp.where(total > 0, total, 1), 1) ** 3
        # After a short predictor, its full second-order term would mislead.
        curvature = xp.where(length < _SHORT_PREDICTOR, length, 1) * dgaps * dmultipliers
        exists = xp.abs(signs)
        return centring * total / xp.maximum(exists.sum(), 1) * exists - curvature

    zeros = xp.zeros_like(gaps)
    blank = Step(Iterate(xp.zeros_like(f), zeros, zeros), zeros.sum(), zeros > 0, True, np.int32(0))
    if xp is np:
        predictor = newton_step(zeros, blank)
        corrector = newton_step(corrector_target(predictor), predictor)
        return corrector._replace(is_active=predictor.is_active)

    def in_turn(_: Any, state: tuple[Any, Step]) -> tuple[Any, Step]:
        step = newton_step(*state)
        return corrector_target(step), step

    return lax.fori_loop(0, 2, in_turn, (zeros, blank))[1]  # a loop compiles the solve only once


class PaddedBounds(NamedTuple):
    """`Bounds` of a fixed shape (2, n), for JAX: the lower ones, then the upper ones."""

    signs: Array
    exists: Array

    @classmethod
    def of(cls, form: Box) -> "PaddedBounds":
        lower, upper = form.bounds
        exists = jnp.isfinite(jnp.stack([lower, upper])) & (lower < upper)[None]
        return cls(jnp.where(exists, jnp.array([[1], [-1]], lower.dtype), 0), exists)

    def gather(self, vector: Array) -> Array:
        return vector[None]

    def add_up(self, values: Array) -> Array:
        return values.sum(axis=0)


def centred(form: Box, near: Array, gap: Array, product: Array) -> Iterate:
    """A start that keeps `gap` from the bounds if there is room, with all products equal."""
    (lower, upper), exists = form.bounds, PaddedBounds.of(form).exists
    margin = jnp.minimum(gap, (upper - lower) / 2)
    z = form.project(jnp.clip(near, lower + margin, upper - margin))
    gaps = jnp.where(exists, jnp.maximum(jnp.stack([z - lower, upper - z]), margin[None]), 1)
    return Iterate(z, gaps, jnp.where(exists, product / jnp.maximum(gaps, gap[None]), 0))


def residuals(form: Box, iterate: Iterate, f: Array) -> tuple[Array, Array]:
    """What the multipliers leave of f, and the products of the gaps and the multipliers."""
    (lower, upper), (_, gaps, multipliers) = form.bounds, iterate
    return jnp.where(lower < upper, f - multipliers[0] + multipliers[1], 0), gaps * multipliers


def rounded(form: Box, iterate: Iterate, slopes: Array) -> Array:
    """z, put on each bound whose gap is smaller than its multiplier over the row's slope."""
    active = ActiveBounds(*(iterate.gaps * slopes[None] < iterate.multipliers))
    return form.project(active.hold(iterate.z, *form.bounds))
