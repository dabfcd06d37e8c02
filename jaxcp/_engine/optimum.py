"""After the first-order conditions are solved: check the curvature, and restart from further down.

A quick check clears most points. The others, and the failures, go through rounds of a full check, a
descent and a new solve, which are deferred where the target allows.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._base.pytree import is_concrete, is_eager, select
from jaxcp._base.status import Status
from jaxcp._engine.instance import Task
from jaxcp._forms.base import largest
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._methods.base import Attempt
from jaxcp._methods.descent import descend
from jaxcp._verdict.check import full_check, has_full_check, quick_check
from jaxcp._verdict.curvature import examine, is_clearly_optimal, is_convex, runs_away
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


class _Descent(NamedTuple):
    attempt: Attempt
    end: Array
    is_useful: Array
    """Whether to solve again from its end."""


def reach_optimum(
    solve: Callable[[Any, Stack], Attempt],
    plan: Any,
    stack: Stack,
    attempts: Attempt,
    optimise: bool = True,
    inlined: Stack | None = None,
) -> Attempt:
    """`attempts` is what `solve(plan, ...)` made of the first-order conditions.

    Where a player could still improve, the status becomes STATIONARY and `certificate` holds the
    direction. If `stack` calls its function through the host, which is too slow for the thousands
    of steps of a descent, `inlined` is the same with the function itself.
    """
    settings = _Settings(solve, plan._replace(policy=stack.tree.optimality.policy, verbose=False))
    factors, attempts = attempts.factors, attempts._replace(factors=None)
    attempts, doubtful, failed = _quick_stage(None, stack, attempts, optimise=optimise)
    state = stack, attempts, doubtful, failed
    if is_concrete(state) and is_eager():
        attempts = _rounds_in_turn(settings, optimise, *state, inlined)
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
    if (is_clear := is_convex(optimality, stack.tree.form)) is None:
        both = Stack((stack.tree, attempts.point), stack.shape)
        is_clear = map_instances(_quick_check, both, lanes=_lanes(attempts.point.shape[-1]))
    else:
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
    settings: _Settings,
    optimise: bool,
    stack: Stack,
    attempts: Attempt,
    doubtful: Any,
    pending: Any,
    inlined: Stack | None = None,
) -> Attempt:
    """With each outcome at hand, what no instance needs is never compiled."""
    for number in np.arange(_RESTARTS + 1, dtype=np.int32):
        compiles = settings.plan.precompile and number == 0
        if compiles or np.asarray(doubtful).any():
            attempts, pending = _check_stage(
                None, stack, attempts, doubtful, pending, optimise=optimise
            )
        if not (compiles or np.asarray(pending).any()):
            break
        number = np.int32(_RESTARTS) if out_of_time(stack.tree.clock) else number
        descents = _descent_stage(None, inlined or stack, attempts, pending, number)
        attempts, doubtful, pending = _restart_stage(
            settings, stack, descents, pending, number, optimise=optimise
        )
    return attempts


@compiled
def _all_rounds(
    settings: _Settings, stack: Stack, attempts: Attempt, doubtful: Array, pending: Array
) -> Attempt:
    """`_rounds_in_turn` as one program."""

    def advance(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        attempts, pending = _check_stage(None, stack, *loop[1:])
        descents = _descent_stage(None, stack, attempts, pending, loop[0])
        return loop[0] + 1, *_restart_stage(settings, stack, descents, pending, loop[0])

    start: tuple[Any, ...] = jnp.int32(0), attempts, doubtful, pending
    return lax.while_loop(lambda loop: (loop[2] | loop[3]).any(), advance, start)[1]


@compiled
def _check_stage(
    _: None, stack: Stack, attempts: Attempt, doubtful: Array, pending: Array
) -> tuple[Attempt, Array]:
    def check(task: Task, attempt: Attempt) -> Attempt:
        status, direction = examine(task.optimality, task.form, attempt.point)
        return attempt._replace(status=status, certificate=direction)

    attempts = revise_instances(check, stack, attempts, doubtful)
    return attempts, pending | (doubtful & _has_direction(attempts))


@compiled
def _descent_stage(
    _: None, stack: Stack, attempts: Attempt, pending: Array, number: Array
) -> _Descent:
    none = _Descent(attempts, attempts.point, jnp.zeros_like(pending))
    return revise_instances(lambda task, x: _descend(number, task, x.attempt), stack, none, pending)


@compiled
def _restart_stage(
    settings: _Settings, stack: Stack, descents: _Descent, pending: Array, number: Array
) -> tuple[Attempt, Array, Array]:
    """Also which points are new, and so unchecked, and which deserve another restart."""

    def restart(task: Task, descent: _Descent) -> _Descent:
        return descent._replace(attempt=_solve_from(settings, task, descent.end, descent.attempt))

    after = revise_instances(restart, stack, descents, descents.is_useful).attempt
    is_new = after.steps > descents.attempt.steps
    return after, is_new, pending & _has_direction(after) & (number == 0)


def _has_direction(attempt: Attempt) -> Array:
    return jnp.any(attempt.certificate != 0, axis=-1)


def _descend(number: Array, task: Task, before: Attempt) -> _Descent:
    """Go downhill from just beside the point, along its direction.

    After a solve that failed, and in the second round, the user's start takes the point's place.
    A point that is SOLVED here has vanishing curvature, and the descent settles its status.
    """
    optimality, direction = task.optimality, before.certificate
    assert direction is not None
    box, moves = optimality.box(task.form), optimality.unknowns_of_movers(direction)
    guess = None if task.guess is None else jnp.pad(task.guess, (0, len(moves) - len(task.guess)))
    is_flat, has_failed = before.status == Status.SOLVED, ~_has_direction(before)
    is_afresh = has_failed | ((number == 1) & ~is_flat & (moves | ~optimality.is_primal(moves)))
    point = jnp.where(is_afresh, box.starting_point(guess), before.point)
    length = jnp.where(is_flat, 1, 1e-3 * jnp.maximum(largest(jnp.where(moves, point, 0)), 1))
    end, is_bounded = descend(optimality, box, box.project(point + length * direction), moves)

    is_minimum = is_flat & is_bounded & ~runs_away(direction, jnp.where(moves, end - point, 0))
    attempt = before._replace(
        status=jnp.where(is_flat & ~is_minimum, Status.STATIONARY, before.status),
        certificate=jnp.where(is_minimum, 0, direction),
    )
    return _Descent(attempt, end, is_bounded & ~is_minimum & (number < _RESTARTS))


def _solve_from(settings: _Settings, task: Task, start: Array, before: Attempt) -> Attempt:
    """The descent counts as one step, and a failure changes nothing."""
    box, most = task.optimality.box(task.form), settings.plan.max_steps
    if isinstance(box, NonlinearBox):
        again = Task(box._replace(origin=start), None, task.tol, task.clock)
    else:
        again = Task(box, start, task.tol, task.clock)
    trial = settings.solve(settings.plan, Stack(again, ()))
    is_solved, steps = trial.status == Status.SOLVED, before.steps + 1 + trial.steps
    if isinstance(box, NonlinearBox) and task.tol is None:
        # The default tolerance takes its units from the start, which must be the user's.
        if has_full_check(box):
            is_solved &= full_check(box, trial.point)
        else:
            is_solved &= quick_check(box, trial.point, None).certain
    history = before.history
    if history is not None and trial.history is not None:
        is_earlier = jnp.arange(len(history), dtype=jnp.int32) <= before.steps
        history = jnp.where(is_earlier, history, jnp.roll(trial.history, before.steps + 1))
    f = trial.f if box is task.form else task.form.evaluate(trial.point)
    after = trial._replace(f=f, steps=steps, history=history, factors=None)
    after = after._replace(certificate=jnp.zeros_like(start))
    return select(is_solved & (most is None or steps <= most), after, before)
