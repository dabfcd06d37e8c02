"""The Levenberg-Marquardt method on `x >= 0` for stochastic problems."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import select
from jaxcp._base.status import Status
from jaxcp._forms.base import largest
from jaxcp._forms.scenarios import Compromise, Residual, Scenarios
from jaxcp._methods.base import Attempt, Limits, halt_if
from jaxcp._methods.least_squares.descent import Descent, LeastSquaresSolver
from jaxcp._methods.least_squares.merits.base import Direction, Merit
from jaxcp._methods.least_squares.merits.scenarios import ScenariosMerit
from jaxcp._methods.settings import require_between
from jaxcp._verdict.check import Check, quick_check
from jaxcp._verdict.scenarios import solves_all
from jaxcp._verdict.stationary import is_stationary

_PATIENCE = 3


@dataclasses.dataclass(frozen=True)
class FeasibleLevenbergMarquardt(LeastSquaresSolver):
    """Minimise the merit theta of a `StochasticLCP`, or an expected residual, over `x >= 0`.

    With f the mean of the scenarios' `f_j`, `2 theta` is the sum of the squares of
    `weight phi_p(x, f)`, of `(1 - weight) max(x, 0) max(f, 0)` and of each `min(f_j, 0)`. A step
    holds the unknowns that press on their bound, solves a damped n by n system for the others and
    searches along its projection, with a projected gradient step as the safeguard. Every limit is
    stationary, and convergence to a regular one is quadratic (Liu, Du and Wang).

    Attributes:
        p: The norm in the Fischer-Burmeister function, above 1.
        weight: In (0, 1). Like p, it shapes the compromise, and an expected residual ignores it.
        gamma: A step that cuts the residuals' norm by this factor, in (0, 1), is taken whole.
    """

    p: float = 2.0
    weight: float = 0.5
    gamma: float = 0.9

    _accepts = (Compromise, Residual)
    _fair_trials = 12  # short steps come from kinks here, so more damping would not help

    def __post_init__(self) -> None:
        require_between(self, "p", 1)
        require_between(self, "weight", 0, 1)
        require_between(self, "gamma", 0, 1)

    def _step_cap(self, form: Scenarios) -> int:
        return 1000

    def _setup(self, form: Scenarios, start: Array) -> ScenariosMerit:
        return ScenariosMerit(form)

    def _damping(self, state: Descent) -> Array:
        return 1e-3 * state.factor

    def _direction(self, merit: ScenariosMerit, state: Descent, damping: Array) -> Direction:
        # A decrement that is small beside the merit shows that a residual will remain.
        return merit.direction(state.v, damping, curved=state.decrement < 0.5 * state.value)

    def _review(self, merit: ScenariosMerit, before: Descent, after: Descent) -> Descent:
        eps, decrement = epsilon(after.v.dtype), jnp.abs(after.decrement)
        progress = after.progress.update(after.value, 1 - 16 * eps)
        # The gradient may go on falling when the merit no longer shows it.
        is_falling = (decrement < 0.7 * jnp.abs(before.decrement)) & (progress.idle > 0)
        progress = select(is_falling, after.progress, progress)
        converged = decrement <= eps**1.5 * after.value
        stalled = ~after.moved | (progress.idle >= _PATIENCE)
        # While the decrement is above rounding, a more damped step may still succeed.
        may_recover = (decrement > eps * after.value) & (progress.idle < 4 * _PATIENCE)
        done = converged | (stalled & ~may_recover)
        return after._replace(progress=progress, halt=halt_if(done))

    def _is_worth_checking(self, state: Descent) -> Array:
        """A check reads every scenario, and can pass only just after the merit fell sharply."""
        return state.decrement > 100 * state.value

    def _observe(
        self, form: Scenarios, merit: Merit, state: Descent, tol: Array | None
    ) -> tuple[Array, Check]:
        # Unlike a solution, a compromise may be positive where the mean of f is.
        point = jnp.where(state.decrement > state.value, merit.candidate(state.v), state.v)
        return point, quick_check(form, point, tol)

    def _finish(
        self, form: Scenarios, merit: ScenariosMerit, state: Descent, attempt: Attempt
    ) -> Attempt:
        if not isinstance(form, Compromise):
            return attempt
        return attempt._replace(point=jnp.stack([attempt.point, state.v]))

    def _run(
        self, form: Scenarios, start: Array, limits: Limits, before: Attempt | None
    ) -> Attempt:
        attempt = super()._run(form, start, limits, before)
        if not isinstance(form, Compromise):
            return attempt
        # The point of least violation may be a solution. If not, the last may be a compromise.
        best, last = attempt.point
        attempt = attempt._replace(point=best)
        if limits.tol is None:
            solved = solves_all(form, best, attempt.residual, _is_open(attempt))
            attempt = attempt._replace(status=jnp.where(solved, Status.SOLVED, attempt.status))

        def compromise() -> Attempt:
            f, stationary = form.evaluate(last), is_stationary(form, last, form.gradient(last))
            status = jnp.where(stationary, Status.STATIONARY, attempt.status)
            residual = largest(jnp.minimum(last[None], f))
            return attempt._replace(point=last, f=f, status=status, residual=residual)

        return lax.cond(_is_open(attempt), compromise, lambda: attempt)


def _is_open(attempt: Attempt) -> Array:
    return (attempt.status == Status.STALLED) | (attempt.status == Status.MAX_STEPS)
