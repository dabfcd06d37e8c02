"""An active-set Newton method for problems that are too large for dense factorisations."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import finite_or_zero
from jaxcp._forms.base import largest
from jaxcp._forms.large import LargeBox
from jaxcp._linalg.krylov import budget, norm
from jaxcp._linalg.systems import Scaled
from jaxcp._methods.base import Attempt, IterativeSolver, Limits, halt_if
from jaxcp._methods.confirming import leaving_steps
from jaxcp._methods.progress import Progress
from jaxcp._verdict.check import Check
from jaxcp._verdict.estimated import ESTIMATE_TOLERANCE, Estimate, check_estimated

_PATIENCE = 12
_FAILED_SOLVE = 3  # counts as this many further idle steps, for it takes long
_ROUGH = 0.05  # the tolerance of linear solves while the active set is far from settled
_TRIALS = 12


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
        at_lower = (z - lower + state.excess < push) | (lower == upper)
        at_upper = z - upper + state.excess > push
        free = ~at_lower & ~at_upper
        held = jnp.where(at_lower, lower, jnp.where(at_upper, upper, z))

        precise = state.is_near | (free == state.free).all()
        shift = jnp.where(state.needs_shift, eps**0.5 * jacobian.scale, 0)
        right = jnp.where(free, -f - jacobian.matrix @ (held - z), 0)
        tolerance = jnp.where(precise, ESTIMATE_TOLERANCE, _ROUGH).astype(z.dtype)
        step, resolved, _, spent = form.block(jacobian, free, shift).solve(right, tolerance)
        aim = jnp.where(free, z + step, held)
        point = form.project(aim)
        error = largest(jnp.maximum(jnp.abs(aim - z), jnp.abs(state.excess)))
        if form.is_affine:
            f, whole = form.evaluate(point), jnp.array(True)
        else:
            point, f, length = shorten(form, jacobian, z, f, point, _merit(form, jacobian, z, f))
            whole = length == 1

        progress = state.progress.update(_merit(form, jacobian, point, f), 0.98)
        idle = progress.idle + jnp.where(resolved | (progress.idle == 0), 0, _FAILED_SOLVE)
        return _State(
            point=point,
            f=f,
            excess=jnp.where(whole, aim - point, 0),
            free=free,
            is_near=error <= eps**0.4 * largest(point),
            needs_shift=~resolved & ~state.needs_shift,
            estimate=Estimate(jnp.where(precise, error, jnp.inf), resolved & ~state.needs_shift),
            iterations=state.iterations + spent,
            progress=progress._replace(idle=idle),
            halt=halt_if((idle >= _PATIENCE) | (state.iterations + spent > budget(len(z)))),
        )


class BriefNewton(NewtonKrylov):
    """For a band matrix, where an interior-point method beats a long walk of the free boundary."""

    def _step_cap(self, form: LargeBox) -> int:
        return 20

    def _run(self, form: Any, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        if before is None:
            limits = leaving_steps(limits, before, self._step_cap(form))
        return super()._run(form, start, limits, before)


def _merit(form: LargeBox, jacobian: Scaled, z: Array, f: Array) -> Array:
    return norm(form.natural_residual(z, f / jacobian.scale) * jnp.sqrt(jacobian.scale))


def shorten(
    form: LargeBox, jacobian: Scaled, z: Array, f: Array, aim: Array, merit: Array
) -> tuple[Array, Array, Array]:
    """The point furthest towards `aim` where f is near its linear model, f there, and the length.

    The merit itself is no guide, since a good change of active set often raises it.
    """
    weights = lax.rsqrt(jacobian.scale)
    slope = finite_or_zero(jacobian.matrix @ (aim - z))
    lower, upper = form.bounds

    def attempt(search: tuple[Array, ...]) -> tuple[Array, ...]:
        trials = search[3]
        length = jnp.where(trials == 0, 1, search[2] / jnp.where(trials < 4, 2, 5).astype(z.dtype))
        point = jnp.where(trials == 0, aim, form.project(z + length * (aim - z)))
        value, model = form.evaluate(point), f + length * slope
        # An error in a force that presses on a bound, and goes on pressing, does no harm.
        harmless = ((point <= lower) & (value >= 0)) | ((point >= upper) & (value <= 0))
        departure = norm(weights * jnp.where(harmless, 0, value - model))
        rounding = 8 * epsilon(z.dtype) * norm(point / weights)
        accepted = jnp.isfinite(value).all() & (departure <= 0.9 * length * merit + rounding)
        return point, value, length, trials + 1, accepted

    start: tuple[Array, ...] = z, f, jnp.ones((), z.dtype), jnp.int32(0), jnp.array(False)
    point, value, length, _, accepted = lax.while_loop(
        lambda search: ~search[4] & (search[3] < _TRIALS), attempt, start
    )
    return (
        jnp.where(accepted, point, z),
        jnp.where(accepted, value, f),
        jnp.where(accepted, length, 0),
    )
