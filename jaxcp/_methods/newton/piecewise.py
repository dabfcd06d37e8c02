"""Newton's method on a piecewise linear equation, plain and smoothed."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import epsilon
from jaxcp._forms.base import largest
from jaxcp._forms.piecewise import Piecewise
from jaxcp._linalg.derived import Mixture
from jaxcp._linalg.krylov import budget, norm
from jaxcp._linalg.scaling import power_of_two
from jaxcp._linalg.systems import Scaled
from jaxcp._methods.approaching import ApproachingSolver
from jaxcp._methods.base import IterativeSolver, halt_if
from jaxcp._methods.newton.line_search import backtrack, decreases_enough, geometric
from jaxcp._methods.progress import Progress
from jaxcp._verdict.check import Check
from jaxcp._verdict.estimated import Estimate, check_estimated
from jaxcp._verdict.piecewise import newton_step

_PATIENCE = 8
_NEIGHBOURHOOD = 0.3  # the path is followed to within this multiple of the smoothing
_LENGTHS = geometric(0.7, 40)


class _Setup(NamedTuple):
    form: Piecewise
    rows: Array
    units: Array

    @classmethod
    def of(cls, form: Piecewise) -> "_Setup":
        rows, units = form.balance()
        level = power_of_two(largest(rows * form.q))
        return cls(form, rows / level, units / level)


class _State(NamedTuple):
    point: Array
    estimate: Estimate
    progress: Progress
    halt: Array


@dataclasses.dataclass(frozen=True)
class PiecewiseNewton(IterativeSolver):
    """Newton's method on `r(y) = q + sum H_i x_i(y) - M w(y)`.

    Each step solves with the matrix that takes each column from the piece in which y lies. It is
    exact once the pieces are right, which usually takes a few steps, but it can cycle.
    """

    _accepts = (Piecewise,)
    _resumes = True

    def _step_cap(self, form: Piecewise) -> int:
        return 50 + math.isqrt(form.q.shape[0])

    def _setup(self, form: Piecewise, start: Array) -> _Setup:
        return _Setup.of(form)

    def _observe(
        self, form: Piecewise, setup: _Setup, state: _State, tol: Array | None
    ) -> tuple[Array, Check]:
        return state.point, check_estimated(form, state.point, tol, state.estimate)

    def _init(self, setup: _Setup, start: Array) -> _State:
        unknown = jnp.array(jnp.inf, start.dtype)
        estimate = Estimate(unknown, jnp.array(True))
        return _State(start, estimate, Progress.start(unknown), halt_if(False))

    def _step(self, setup: _Setup, state: _State) -> _State:
        form, rows, units = setup
        f = form.evaluate(state.point)
        change, estimate = newton_step(form, state.point, f, units)
        progress = state.progress.update(norm(rows * f), 0.98)
        halt = halt_if((progress.idle >= _PATIENCE) | ~estimate.is_resolved)
        return _State(form.advance(state.point, change, units), estimate, progress, halt)


class _Path(NamedTuple):
    point: Array
    y: Array
    smoothing: Array
    iterations: Array
    halt: Array


@dataclasses.dataclass(frozen=True)
class SmoothingNewton(ApproachingSolver):
    """Round the corners of the pieces, and follow the solution as the rounding shrinks to nothing.

    `max(t, 0)` becomes `(t + sqrt(t^2 + 4 mu^2)) / 2`. The Jacobian is then `sum H_i D_i` with
    positive diagonal D_i, so damped Newton steps converge from any start whenever the matrices have
    the column W-property, which is whenever the solution is unique for all q and d.
    """

    _accepts = (Piecewise,)

    def _step_cap(self, form: Piecewise) -> int:
        return 600 if form.matrices[0].is_dense else 150

    def _setup(self, form: Piecewise, start: Array) -> _Setup:
        return _Setup.of(form)

    def _init(self, setup: _Setup, start: Array) -> _Path:
        zeros = jnp.zeros_like(setup.rows)
        return _Path(start, zeros, jnp.full((), 2, zeros.dtype), jnp.int32(0), halt_if(False))

    def _step(self, setup: _Setup, state: _Path) -> _Path:
        (form, rows, units), (_, y, smoothing, spent, _) = setup, state

        def distance(f: Array) -> Array:
            return norm(rows * f) / len(f) ** 0.5

        pieces, slopes, by_smoothing = _rounded(setup, y, smoothing)
        f = form.evaluate(pieces.ravel())
        # Near the path, aim a hundred times further along it. Otherwise get back to it.
        near = distance(f) <= _NEIGHBOURHOOD * smoothing / 2
        decrease = jnp.where(near, 0.99 * smoothing, 0)
        right = form.evaluate((pieces - decrease * by_smoothing).ravel())
        step, _, _, iterations = Scaled.of(Mixture(form.matrices, slopes)).solve(-right, 1e-4)

        def attempt(length: Array) -> tuple[tuple[Array, Array], Array]:
            trial = y + length * step, smoothing - length * decrease
            reached = distance(form.evaluate(_rounded(setup, *trial)[0].ravel()))
            is_nearer = decreases_enough(reached, distance(f), length)
            return trial, jnp.where(near, reached < _NEIGHBOURHOOD * trial[1], is_nearer)

        (y, smoothing), length = backtrack(attempt, (y, smoothing), _LENGTHS, y.dtype)
        point, spent = form.advance(jnp.zeros_like(state.point), y, units), spent + iterations
        stuck = (length == 0) | (smoothing < epsilon(y.dtype) * largest(y))
        return _Path(point, y, smoothing, spent, halt_if(stuck | (spent > budget(len(y)))))


def _rounded(setup: _Setup, y: Array, smoothing: Array) -> tuple[Array, Array, Array]:
    """The smoothed pieces of y in their own units, and their slopes in y and in the smoothing."""
    widths = (setup.units * setup.form.tops)[:-1]
    past = y[None] - jnp.cumsum(widths, axis=0)
    radius = jnp.hypot(past, 2 * smoothing)
    # What rounding adds to max(past, 0) is kept apart, so that nothing cancels.
    excess = 2 * smoothing * (smoothing / (radius + jnp.abs(past)))

    def differences(values: Array) -> Array:
        padded = jnp.pad(values, [(1, 1), (0, 0)])
        return (padded[:-1] - padded[1:]) / setup.units

    sharp = setup.form.advance(jnp.zeros(setup.units.size, y.dtype), y, setup.units)
    full, moving = setup.form.phases(sharp)
    slopes = differences(jnp.where(full[:-1], -excess, excess) / radius)
    slopes = jnp.maximum(slopes + jnp.where(moving, 1 / setup.units, 0), 0)
    return (
        setup.form.pieces(sharp) + differences(excess),
        slopes,
        differences(2 * smoothing / radius),
    )
