"""An active-set Newton method for problems that are too large for dense factorisations."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import all_finite, finite_or_zero
from jaxcp._forms.base import largest
from jaxcp._forms.large import LargeBox
from jaxcp._linalg.krylov import budget, norm
from jaxcp._linalg.systems import Scaled
from jaxcp._methods.base import IterativeSolver, halt_if
from jaxcp._methods.newton.guess import ActiveBounds
from jaxcp._methods.newton.line_search import backtrack, geometric, towards
from jaxcp._methods.progress import Progress
from jaxcp._verdict.check import Check
from jaxcp._verdict.estimated import ESTIMATE_TOLERANCE, Estimate, check_estimated

_PATIENCE = 12
_FAILED_SOLVE = 3
_ROUGH = 0.05  # the tolerance of linear solves while the active set is far from settled
_LENGTHS = *geometric(0.5, 3), *(length / 8 for length in geometric(0.2, 9))


class Linearisation(NamedTuple):
    """Gives the Jacobian at any point; an affine problem is scaled only once."""

    form: LargeBox
    fixed: Scaled | None

    @classmethod
    def of(cls, form: LargeBox) -> "Linearisation":
        return cls(form, Scaled.of(form.linearise(form.zeros)) if form.is_affine else None)

    def at(self, z: Array) -> Scaled:
        return self.fixed or Scaled.of(self.form.linearise(z))


class _State(NamedTuple):
    point: Array
    f: Array
    excess: Array
    """How far the last step would have gone beyond the bounds."""
    free: Array
    is_near: Array
    needs_shift: Array
    estimate: Estimate
    iterations: Array
    progress: Progress
    halt: Array


@dataclasses.dataclass(frozen=True)
class NewtonKrylov(IterativeSolver):
    """Newton's method on the natural residual, with linear solves that suit a large Jacobian.

    Each step guesses which unknowns are on their bounds and solves for the rest: by elimination if
    the Jacobian is a narrow band, and otherwise by conjugate gradients, BiCGSTAB or least squares,
    whichever works. It converges from any start for an M-matrix (Hintermueller, Ito and Kunisch),
    and from near a regular solution of any problem. Where f is nonlinear, a step is shortened until
    the linear model holds. The size of the last step estimates the error of the answer.
    """

    _accepts = (LargeBox,)
    _resumes = True

    def _step_cap(self, form: LargeBox) -> int:
        # A free boundary may have to cross the grid one cell at a time.
        return 200 + math.isqrt(form.size)

    def _setup(self, form: LargeBox, start: Array) -> Linearisation:
        return Linearisation.of(form)

    def _observe(
        self, form: LargeBox, setup: Linearisation, state: _State, tol: Array | None
    ) -> tuple[Array, Check]:
        return state.point, check_estimated(form, state.point, tol, state.estimate)

    def _init(self, setup: Linearisation, start: Array) -> _State:
        form, yes, unknown = setup.form, jnp.array(True), jnp.array(jnp.inf, start.dtype)
        return _State(
            point=start,
            f=form.evaluate(start),
            excess=form.zeros,
            free=form.is_free(start),
            is_near=yes,
            needs_shift=~yes,
            estimate=Estimate(unknown, yes),
            iterations=jnp.int32(0),
            progress=Progress.start(unknown),
            halt=halt_if(False),
        )

    def _step(self, setup: Linearisation, state: _State) -> _State:
        form, z, f = setup.form, state.point, state.f
        jacobian, (lower, upper), eps = setup.at(z), form.bounds, epsilon(z.dtype)
        push = (f + jacobian.matrix @ state.excess) / jacobian.scale
        # With ties held, a free boundary would cross an unloaded region one cell at a time.
        active = ActiveBounds.guess(z, push - state.excess, lower, upper, holds_ties=False)
        free, held = active.free, active.hold(z, lower, upper)

        precise = state.is_near | (free == state.free).all()
        shift = jnp.where(state.needs_shift, eps**0.5 * jacobian.scale, 0)
        right = jnp.where(free, -f - jacobian.matrix @ (held - z), 0)
        tolerance = jnp.where(precise, ESTIMATE_TOLERANCE, _ROUGH).astype(z.dtype)
        step, resolved, _, spent = form.block(jacobian, free, shift).solve(right, tolerance)
        aim = jnp.where(free, z + step, held)
        error = largest(jnp.maximum(jnp.abs(aim - z), jnp.abs(state.excess)))
        merit = _merit(form, jacobian, z, f)
        point, f, length = advance(form, jacobian, z, f, form.project(aim), merit)

        progress = state.progress.update(_merit(form, jacobian, point, f), 0.98)
        progress = after_linear_solve(progress, resolved, _FAILED_SOLVE)
        spent += state.iterations
        return _State(
            point=point,
            f=f,
            excess=jnp.where(length == 1, aim - point, 0),
            free=free,
            is_near=error <= eps**0.4 * largest(point),
            needs_shift=~resolved & ~state.needs_shift,
            estimate=Estimate(jnp.where(precise, error, jnp.inf), resolved & ~state.needs_shift),
            iterations=spent,
            progress=progress,
            halt=halt_if((progress.idle >= _PATIENCE) | (spent > budget(len(z)))),
        )


def after_linear_solve(progress: Progress, is_resolved: Array, penalty: int) -> Progress:
    """A solve that fails takes long, so without progress it counts as `penalty` more idle steps."""
    is_wasted = ~is_resolved & (progress.idle > 0)
    return progress._replace(idle=progress.idle + jnp.where(is_wasted, penalty, 0))


def _merit(form: LargeBox, jacobian: Scaled, z: Array, f: Array) -> Array:
    return norm(form.natural_residual(z, f / jacobian.scale) * jnp.sqrt(jacobian.scale))


def advance(
    form: LargeBox, jacobian: Scaled, z: Array, f: Array, aim: Array, merit: Array
) -> tuple[Array, Array, Array]:
    """The point furthest towards `aim` where f is near its linear model, f there, and the length.

    The merit itself is no guide, since a good change of active set often raises it.
    """
    if form.is_affine:
        return aim, form.evaluate(aim), jnp.ones((), z.dtype)
    weights = lax.rsqrt(jacobian.scale)
    slope = finite_or_zero(jacobian.matrix @ (aim - z))
    lower, upper = form.bounds

    def attempt(length: Array) -> tuple[tuple[Array, Array], Array]:
        point = towards(form, z, aim, length)
        value = form.evaluate(point)
        # The model's error does not matter in a row that holds at its bound.
        holds = ((point <= lower) & (value >= 0)) | ((point >= upper) & (value <= 0))
        error = norm(weights * jnp.where(holds, 0, value - (f + length * slope)))
        rounding = 8 * epsilon(z.dtype) * norm(point / weights)
        return (point, value), all_finite(value) & (error <= 0.9 * length * merit + rounding)

    (point, value), length = backtrack(attempt, (z, f), _LENGTHS, z.dtype)
    return point, value, length
