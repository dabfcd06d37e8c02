"""A regularised primal-dual interior-point method."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import select
from jaxcp._forms.affine import AffineBox, Balanced
from jaxcp._forms.base import largest
from jaxcp._linalg.dense import diagonal_matrix, factor
from jaxcp._linalg.systems import Solved
from jaxcp._methods.balanced import BalancedSolver
from jaxcp._methods.base import halt_if
from jaxcp._methods.interior.step import (
    Iterate,
    PaddedBounds,
    centred,
    mehrotra_step,
    residuals,
    rounded,
)
from jaxcp._methods.progress import Progress

_START = 10.0
_PATIENCE = 12
_RESTARTS = 2


class _State(NamedTuple):
    point: Array
    iterate: Iterate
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
        return _start(setup.form, jnp.int32(0))

    def _step(self, setup: Balanced, state: _State) -> _State:
        form, (_, iterate, progress, restarts, _) = setup.form, state
        bounds, f, eps = PaddedBounds.of(form), form.evaluate(iterate.z), epsilon(form.q.dtype)
        imbalance, products = residuals(form, iterate, f)
        mean = products.sum() / jnp.maximum(bounds.exists.sum(dtype=f.dtype), 1)
        progress = progress.update(jnp.maximum(jnp.sqrt(mean), largest(imbalance)))
        iterate = mehrotra_step(bounds, partial(_factor, form), iterate, f).taken_from(iterate)
        stuck = (progress.idle >= _PATIENCE) | ~(largest(iterate.z) < 1 / eps)
        # A start far smaller than the solution allows only tiny steps.
        again = stuck & (progress.record > eps**0.25) & (restarts < _RESTARTS)
        point = rounded(form, iterate, jnp.ones_like(f))
        moved = _State(point, iterate, progress, restarts, halt_if(stuck))
        return select(again, _start(form, restarts + 1), moved)


def _factor(form: AffineBox, stiffness: Array) -> Callable[[Array, Array], Solved]:
    moving, stiffness = jnp.less(*form.bounds), stiffness + epsilon(stiffness.dtype) ** 0.8
    # Dividing by the stiffness keeps the rows comparable, which row pivoting relies on.
    weight = jnp.where(moving, 1 / (1 + stiffness), 0)
    diagonal = diagonal_matrix(jnp.where(moving, weight * stiffness, 1))
    factors = factor(weight[:, None] * form.M + diagonal)
    return lambda right, _: Solved(jnp.where(moving, factors.solve(weight * right), 0))


def _start(form: AffineBox, restarts: Array) -> _State:
    """Further out at each restart."""
    dtype = form.q.dtype
    size = _START * epsilon(dtype) ** (-0.2 * restarts.astype(dtype))
    iterate = centred(form, form.zeros, size + form.zeros, size * size)
    unknown = Progress.start(jnp.array(jnp.inf, dtype))
    return _State(iterate.z, iterate, unknown, restarts, halt_if(False))
