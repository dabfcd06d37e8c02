"""Run solvers in turn over a stack, each on only the instances that the earlier ones left."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._forms.base import Form
from jaxcp._native import native_on_cpu
from jaxcp._pytree import is_concrete, select
from jaxcp._solvers.base import Attempt, Limits, Solver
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
    for stage in plan.stages[1:]:
        if is_concrete(pending) and pending.is_fully_addressable and not np.asarray(pending).any():
            break
        attempts, pending = _later_stage(plan, stage, stack, attempts, pending)
    return attempts


@partial(jax.jit, static_argnums=0)
def _first_stage(plan: Plan, stack: Stack) -> tuple[Attempt, Array]:
    stage, form = plan.stages[0], stack.example().form
    attempts = map_instances(
        partial(_begin, plan), stack, lanes=stage._lanes(form), is_native=stage._is_native(form)
    )
    return attempts, _is_pending(plan, form, attempts)


@partial(jax.jit, static_argnums=(0, 1))
def _later_stage(
    plan: Plan, stage: Solver, stack: Stack, attempts: Attempt, pending: Array
) -> tuple[Attempt, Array]:
    attempts = revise_instances(partial(_retry, plan, stage), stack, attempts, pending)
    return attempts, _is_pending(plan, stack.example().form, attempts)


def _is_pending(plan: Plan, form: Form, attempts: Attempt) -> Array:
    pending = ~_is_final(form, attempts.status)
    return pending if plan.max_steps is None else pending & (attempts.steps < plan.max_steps)


def _is_final(form: Form, status: Array) -> Array:
    proven = (status == Status.INFEASIBLE) | (status == Status.INVALID_INPUT)
    return form.has_answer(status) | proven


def _limits(plan: Plan, stage: Solver, task: Task, dtype: Any, used: Array | int) -> Limits:
    if plan.max_steps is None:
        allowed: Array | int = stage._step_cap(task.form)
        length = min(sum(s._step_cap(task.form) for s in plan.stages), _LONGEST_DEFAULT_HISTORY)
    else:
        allowed, length = plan.max_steps - used, plan.max_steps
    history = jnp.full(length + 1, jnp.nan, dtype) if plan.history else None
    tol = None if task.tol is None else task.tol.astype(dtype)
    return Limits(tol, jnp.asarray(allowed, jnp.int32), history)


# These two are jitted so that each shape is traced once, however often it is batched.
@partial(jax.jit, static_argnums=0)
def _begin(plan: Plan, task: Task) -> Attempt:
    stage, start = plan.stages[0], task.form.starting_point(task.guess)
    return stage._run(task.form, start, _limits(plan, stage, task, start.dtype, 0))


@partial(jax.jit, static_argnums=(0, 1))
def _retry(plan: Plan, stage: Solver, task: Task, before: Attempt) -> Attempt:
    def run(task: Task, before: Attempt) -> Attempt:
        start = before.point if stage._resumes else task.form.starting_point(task.guess)
        limits = _limits(plan, stage, task, start.dtype, before.steps)
        return _merge(plan, task.form, before, stage._run(task.form, start, limits))

    return (native_on_cpu(run) if stage._is_native(task.form) else run)(task, before)


def _merge(plan: Plan, form: Form, before: Attempt, after: Attempt) -> Attempt:
    """The better of two attempts, with the steps and history of both."""
    final = _is_final(form, after.status)
    merged = select(final | (after.merit <= before.merit), after, before)
    steps, status, history = before.steps + after.steps, merged.status, before.history
    if plan.max_steps is not None:
        status = jnp.where(~final & (steps >= plan.max_steps), Status.MAX_STEPS, status)
    if history is not None and after.history is not None:
        offset = jnp.arange(len(history), dtype=jnp.int32) - before.steps
        history = jnp.where(offset > 0, after.history[jnp.maximum(offset, 0)], history)
    return merged._replace(steps=steps, status=status, history=history)
