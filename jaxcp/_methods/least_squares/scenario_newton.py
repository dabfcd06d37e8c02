"""Newton's method on the merit of a stochastic problem: the first attempt on small ones."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import select
from jaxcp._base.status import Status
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import largest
from jaxcp._forms.scenarios import Compromise
from jaxcp._linalg.dense import diagonal
from jaxcp._methods.base import Attempt, Limits, Solver, conclude, record
from jaxcp._methods.least_squares.descent import merit_rounding
from jaxcp._methods.least_squares.expected_start import better_start
from jaxcp._methods.pivoting.principal import solve_by_pivoting
from jaxcp._verdict.base import Check
from jaxcp._verdict.check import quick_check
from jaxcp._verdict.scenarios import is_near_solution
from jaxcp._verdict.stationary import is_stationary
from jaxcp._xla.clock import timed_loop

_SHORTEST = 2**-8


class _State(NamedTuple):
    x: Array
    value: Array
    step: Array
    decrement: Array
    """The fall in the merit that the slope along the step predicts."""
    length: Array
    is_convex: Array
    """False after the Hessian has proved indefinite, so that the next step is Gauss-Newton."""
    going: Array
    is_short: Array
    """Which rows were negative at the last point tried."""
    gram: Array
    """The sum of their outer products, which is the Hessian of the shortfall."""
    steps: Array
    history: Array | None


@dataclasses.dataclass(frozen=True)
class ScenarioNewton(Solver):
    """From the solution of the expected-value problem, take Newton steps on the merit theta.

    Each step minimises a quadratic model over `z >= 0`, and is halved until theta falls. Principal
    pivoting solves both that and the expected-value problem. Convergence to a regular compromise is
    quadratic. It gives up early, as on a linear program or where theta is stiff: there
    `FeasibleLevenbergMarquardt` is more reliable. It needs a dense M, and uses `p=2, weight=0.5`.
    """

    _accepts = (Compromise,)

    def _step_cap(self, form: Compromise) -> int:
        return 50

    def _run(
        self, form: Compromise, start: Array, limits: Limits, before: Attempt | None
    ) -> Attempt:
        x, is_found = solve_by_pivoting(AffineBox(form.mean.M, form.mean.q[0]))
        x = jnp.where(is_found, x, 0)
        x = better_start(form, start, x) if limits.warm else x
        valid, no, residual = form.is_valid(), jnp.array(False), _residual(form, x)
        solved = lax.cond(
            limits.tol is not None or is_near_solution(form, residual),
            lambda: quick_check(form, x, limits.tol).certain,
            lambda: no,
        )
        steps, zero = jnp.int32(0) if before is None else before.steps, jnp.zeros_like(residual)
        going, history = valid & is_found & ~solved, record(limits.history, steps, residual)
        shortfall = jnp.zeros(form.maps.q.shape, bool), jnp.zeros_like(form.mean.M)
        state = _State(
            x, zero + jnp.inf, 0 * x, zero, zero + 1, no, going, *shortfall, steps, history
        )
        state = timed_loop(
            lambda state: state.going,
            lambda state, _: _advance(form, state),
            state,
            limits.max_steps,
            limits.clock,
        )
        x, residual = state.x, _residual(form, state.x)
        # Only the full check, in a later stage, can tell such a point from a solution.
        is_clear = is_found & ~is_near_solution(form, residual)
        if limits.tol is not None:
            solved = quick_check(form, x, limits.tol).certain
        is_compromise = is_clear & is_stationary(form, x, form.gradient(x))
        halt = jnp.where(state.going, Status.MAX_STEPS, Status.STALLED)
        halt = jnp.where(is_compromise, Status.STATIONARY, halt)
        check = Check.of(form.evaluate(x), residual, solved)
        return conclude(form, x, check, valid, halt, state.steps, state.history)


def _advance(form: Compromise, last: _State) -> _State:
    """Evaluate one point: go on from it if the merit has fallen enough, and else halve the step."""
    x, eps = jnp.maximum(last.x + last.length * last.step, 0), epsilon(last.x.dtype)
    value, gradient = form.value(x), form.gradient(x)
    # A decrement that is small beside the merit shows that a residual will remain.
    exact = last.is_convex & (last.decrement < value / 2)
    # After the first steps few rows change sign, and only those change the shortfall's Hessian.
    is_short = form.maps(x) < 0
    change = is_short.astype(x.dtype) - last.is_short.astype(x.dtype)
    last = last._replace(is_short=is_short, gram=last.gram + form.maps.gram_of_few(change))
    hessian = form.blocks()[0].hessian(x, exact) + last.gram
    step, is_convex = solve_by_pivoting(AffineBox(hessian, gradient, -x))
    step = jnp.where(is_convex, step, 0)
    decrement = -(gradient * step).sum()
    is_convex &= decrement >= 0

    curvature = jnp.abs(diagonal(hessian))
    noise = merit_rounding(value, x, curvature, 3 * eps)
    rounding = (4 * eps) ** 2 * (curvature * x * x).sum()  # the decrement of a few last digits
    least_fall = jnp.where(last.decrement <= noise, -noise, 1e-4 * last.length * last.decrement)
    converged = is_convex & (decrement <= jnp.where(exact, eps**1.25 * value, 0) + rounding)
    going = ~converged & (is_convex | exact)
    x = jnp.where(converged, x + step, x)
    accepted = _State(x, value, step, decrement, jnp.ones_like(value), is_convex, going, *last[-4:])
    shorter = last._replace(length=last.length / 2, going=last.length > _SHORTEST)
    state = select(value <= last.value - least_fall, accepted, shorter)
    if last.history is not None:
        state = state._replace(
            history=record(last.history, last.steps + 1, _residual(form, state.x))
        )
    return state._replace(steps=last.steps + 1)


def _residual(form: Compromise, x: Array) -> Array:
    return largest(jnp.minimum(x[None], form.evaluate(x)))
