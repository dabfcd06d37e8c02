"""After the first-order conditions are solved: check the curvature, and restart from further down.

Only the quick check is common work. The rest is deferred where the target allows.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._base.pytree import is_concrete, is_eager, select
from jaxcp._base.status import Status
from jaxcp._engine.instance import Task
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._methods.base import Attempt
from jaxcp._methods.descent import descend
from jaxcp._verdict.curvature import improving_direction, is_clearly_optimal
from jaxcp._xla.clock import out_of_time
from jaxcp._xla.compiling import compiled
from jaxcp._xla.deferred import defer
from jaxcp._xla.stack import Stack, map_instances, revise_instances
from jaxcp._xla.target import defers

_RESTARTS = 5


@dataclasses.dataclass(frozen=True)
class _Settings:
    solve: Callable[[Any, Stack], Attempt]
    plan: Any


def reach_optimum(
    solve: Callable[[Any, Stack], Attempt],
    plan: Any,
    stack: Stack,
    attempts: Attempt,
    optimise: bool = True,
) -> Attempt:
    """`attempts` is what `solve(plan, ...)` made of the first-order conditions.

    Where a player could still improve, the status becomes STATIONARY and `certificate` holds the
    direction.
    """
    settings = _Settings(solve, plan._replace(policy=stack.tree.optimality.policy, verbose=False))
    factors, attempts = attempts.factors, attempts._replace(factors=None)
    attempts, doubtful, failed = _quick_stage(None, stack, attempts, optimise=optimise)
    state = stack, attempts, doubtful, failed
    if is_concrete(state) and is_eager():
        attempts = _rounds_in_turn(settings, optimise, *state)
    elif defers():
        in_turn = partial(_rounds_in_turn, settings, True)
        attempts = defer((doubtful | failed).any(), in_turn, attempts, *state)
    else:
        attempts = _all_rounds(settings, *state)
    return attempts._replace(factors=factors)


@compiled
def _quick_stage(_: None, stack: Stack, attempts: Attempt) -> tuple[Attempt, Array, Array]:
    """Also which points need the full check, and which failures are worth a restart."""
    optimality, status = stack.tree.optimality, attempts.status
    is_solved = status == Status.SOLVED
    failed = ~is_solved & (status != Status.INFEASIBLE) & (status != Status.INVALID_INPUT)
    if optimality.is_convex is None:
        both = Stack((stack.tree, attempts.point), stack.shape)
        is_clear = map_instances(_quick_check, both, lanes=_lanes(attempts.point.shape[-1]))
    else:
        is_clear = optimality.is_convex
        failed &= ~is_clear
    if attempts.certificate is None:
        attempts = attempts._replace(certificate=jnp.zeros_like(attempts.point))
    return attempts, is_solved & ~is_clear, failed & optimality.retries


def _quick_check(instance: tuple[Task, Array]) -> Array:
    task, point = instance
    return is_clearly_optimal(task.optimality, task.form, point)


def _lanes(size: int) -> int:
    return max(1, min(128, 4000 // max(size, 1) ** 2))


def _rounds_in_turn(
    settings: _Settings, optimise: bool, stack: Stack, attempts: Attempt, doubtful: Any, failed: Any
) -> Attempt:
    """With each outcome at hand, what no instance needs is never compiled."""
    compiles_all = settings.plan.precompile
    for count in range(_RESTARTS + 1):
        if compiles_all or np.asarray(doubtful).any():
            attempts, failed = _check_stage(
                None, stack, attempts, doubtful, failed, optimise=optimise
            )
        is_needed = np.asarray(failed).any() and not out_of_time(stack.tree.clock)
        if count == _RESTARTS or not (is_needed or compiles_all):
            break
        attempts, doubtful = _restart_stage(settings, stack, attempts, failed, optimise=optimise)
        failed, compiles_all = np.zeros(failed.shape, bool), False
    return attempts


@compiled
def _all_rounds(
    settings: _Settings, stack: Stack, attempts: Attempt, doubtful: Array, failed: Array
) -> Attempt:
    """`_rounds_in_turn` as one program."""

    def advance(loop: tuple[Array, Attempt, Array, Array]) -> tuple[Array, Attempt, Array, Array]:
        attempts, failed = _check_stage(None, stack, *loop[1:])
        attempts, doubtful = _restart_stage(
            settings, stack, attempts, failed & (loop[0] < _RESTARTS)
        )
        return loop[0] + 1, attempts, doubtful, jnp.zeros_like(failed)

    start = jnp.int32(0), attempts, doubtful, failed
    return lax.while_loop(lambda loop: (loop[2] | loop[3]).any(), advance, start)[1]


@compiled
def _check_stage(
    _: None, stack: Stack, attempts: Attempt, doubtful: Array, failed: Array
) -> tuple[Attempt, Array]:
    def check(task: Task, attempt: Attempt) -> Attempt:
        direction = improving_direction(task.optimality, task.form, attempt.point)
        status = jnp.where((direction != 0).any(), Status.STATIONARY, attempt.status)
        return attempt._replace(status=status, certificate=direction)

    attempts = revise_instances(check, stack, attempts, doubtful)
    return attempts, failed | (doubtful & (attempts.status != Status.SOLVED))


@compiled
def _restart_stage(
    settings: _Settings, stack: Stack, attempts: Attempt, chosen: Array
) -> tuple[Attempt, Array]:
    """Also which points are new, and so unchecked."""
    if settings.plan.max_steps is not None:
        chosen &= attempts.steps < settings.plan.max_steps
    attempts = revise_instances(partial(_restart, settings), stack, attempts, chosen)
    return attempts, chosen & (attempts.status == Status.SOLVED)


def _restart(settings: _Settings, task: Task, before: Attempt) -> Attempt:
    """The descent counts as one step. A restart that fails changes nothing."""
    box, direction = task.optimality.box(task.form), before.certificate
    assert direction is not None
    guess = (
        None if task.guess is None else jnp.pad(task.guess, (0, len(direction) - len(task.guess)))
    )
    point = jnp.where((direction != 0).any(), before.point, box.starting_point(guess))
    start, is_bounded = descend(task.optimality, box, point, direction)

    def solve_again() -> Attempt:
        if isinstance(box, NonlinearBox):
            again = Task(box._replace(origin=start), None, task.tol, task.clock)
        else:
            again = Task(box, start, task.tol, task.clock)
        trial = settings.solve(settings.plan, Stack(again, ()))
        steps, history = before.steps + 1 + trial.steps, before.history
        if history is not None and trial.history is not None:
            is_earlier = jnp.arange(len(history), dtype=jnp.int32) <= before.steps
            history = jnp.where(is_earlier, history, jnp.roll(trial.history, before.steps + 1))
        f = trial.f if box is task.form else task.form.evaluate(trial.point)
        after = trial._replace(f=f, steps=steps, history=history, factors=None)
        is_in_time = settings.plan.max_steps is None or steps <= settings.plan.max_steps
        after = after._replace(certificate=jnp.zeros_like(direction))
        return select((trial.status == Status.SOLVED) & is_in_time, after, before)

    return lax.cond(is_bounded, solve_again, lambda: before)
