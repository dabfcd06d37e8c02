"""Run solvers in turn over a stack, each on only the instances that the earlier ones left."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._forms.base import Form
from jaxcp._pytree import is_concrete
from jaxcp._solvers.base import Attempt, Limits, Solver, conclude
from jaxcp._stack import Stack, map_instances, revise_instances
from jaxcp._status import Status

_LONGEST_DEFAULT_HISTORY = 10_000


class Plan(NamedTuple):
    """The static part of a solve."""

    stages: tuple[Solver, ...]
    max_steps: int | None
    history: bool


class Task(NamedTuple):
    """The data of one instance."""

    form: Form
    guess: Array | None
    tol: Array | None


def run_stages(plan: Plan, stack: Stack) -> Attempt:
    """Outside `jit` the outcome of a stage is known, so one that is not needed never compiles."""
    attempts, pending = _first_stage(plan, stack)
    later = plan.stages[1:] if attempts.point.size else ()
    if not (is_concrete(pending) and pending.is_fully_addressable):
        return _later_stages(plan, later, stack, attempts, pending)[0] if later else attempts
    for stage in later:
        if not np.asarray(pending).any():
            break
        attempts, pending = _later_stages(plan, (stage,), stack, attempts, pending)
    return attempts


@partial(jax.jit, static_argnums=0)
def _first_stage(plan: Plan, stack: Stack) -> tuple[Attempt, Array]:
    stage, form = plan.stages[0], stack.example().form
    attempts = map_instances(
        partial(_begin, plan), stack, lanes=stage._lanes(form), is_native=stage._is_native(form)
    )
    return attempts, _is_pending(plan, form, attempts)


@partial(jax.jit, static_argnums=(0, 1))
def _later_stages(
    plan: Plan, stages: tuple[Solver, ...], stack: Stack, attempts: Attempt, pending: Array
) -> tuple[Attempt, Array]:
    """One loop over the stages, so that a solver that comes up twice is compiled once."""
    distinct = list(dict.fromkeys(stages))
    schedule = jnp.array([distinct.index(stage) for stage in stages], jnp.int32)
    retries = [partial(_retry, plan, stage) for stage in distinct]

    def advance(loop: tuple[Array, Attempt, Array]) -> tuple[Array, Attempt, Array]:
        turn, attempts, pending = loop
        retry = partial(lax.switch, schedule[turn], retries)
        attempts = revise_instances(retry, stack, attempts, pending)
        return turn + 1, attempts, _is_pending(plan, stack.example().form, attempts)

    return lax.while_loop(
        lambda loop: (loop[0] < len(stages)) & loop[2].any(),
        advance,
        (jnp.int32(0), attempts, pending),
    )[1:]


def _is_pending(plan: Plan, form: Form, attempts: Attempt) -> Array:
    pending = ~_is_final(form, attempts.status)
    return pending if plan.max_steps is None else pending & (attempts.steps < plan.max_steps)


def _is_final(form: Form, status: Array) -> Array:
    proven = (status == Status.INFEASIBLE) | (status == Status.INVALID_INPUT)
    return form.has_answer(status) | proven


# These two are jitted so that each shape is traced once, however often it is batched.
@partial(jax.jit, static_argnums=0)
def _begin(plan: Plan, task: Task) -> Attempt:
    form, stage = task.form, plan.stages[0]
    start = form.starting_point(task.guess)
    cap = length = plan.max_steps
    if cap is None or length is None:
        cap = stage._step_cap(form)
        length = min(sum(each._step_cap(form) for each in plan.stages), _LONGEST_DEFAULT_HISTORY)
    history = jnp.full(length + 1, jnp.nan, start.dtype) if plan.history else None
    limits = Limits(_tolerance(task, start), jnp.int32(cap), history, task.guess is not None)
    if start.size == 0:
        check, halt = form.check(start, limits.tol), jnp.int32(Status.STALLED)
        return conclude(form, start, check, form.is_valid(), halt, jnp.int32(0), history)
    return stage._run(form, start, limits, None)


@partial(jax.jit, static_argnums=(0, 1))
def _retry(plan: Plan, stage: Solver, task: Task, before: Attempt) -> Attempt:
    form = task.form
    start = before.point if stage._resumes else form.starting_point(task.guess)
    cap = before.steps + stage._step_cap(form) if plan.max_steps is None else plan.max_steps
    limits = Limits(_tolerance(task, start), jnp.asarray(cap, jnp.int32), before.history)
    return stage._run(form, start, limits, before)


def _tolerance(task: Task, point: Array) -> Array | None:
    return None if task.tol is None else task.tol.astype(point.dtype)
