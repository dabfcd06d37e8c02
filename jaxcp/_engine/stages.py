"""Run solvers in turn over a stack, each on only the instances that the earlier ones left."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._base.pytree import Node, is_concrete
from jaxcp._base.status import Status
from jaxcp._batch.stack import Stack, map_instances, revise_instances
from jaxcp._forms.base import Form
from jaxcp._methods.base import Attempt, Briefly, Limits, Solver, conclude
from jaxcp._verdict.check import screen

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
    known = is_concrete(pending) and pending.is_fully_addressable
    for stages in zip(later) if known else filter(None, [later]):
        if known and not np.asarray(pending).any():
            break
        schedule = _Schedule(plan, stages, stack.example().form)
        attempts, pending = _later_stages(plan, schedule, stack, attempts, pending)
    return attempts


class _Schedule(Node):
    """Whose turn it is and for how many steps, as data, so that each solver is compiled once."""

    _static = ("solvers",)
    solvers: tuple[Solver, ...]
    turns: Array
    caps: Array

    def __init__(self, plan: Plan, stages: tuple[Solver, ...], form: Form) -> None:
        each = [stage.solver if isinstance(stage, Briefly) else stage for stage in stages]
        solvers = tuple(dict.fromkeys(each))
        # The user's cap replaces each solver's own, but a brief turn stays brief.
        caps = [
            stage._step_cap(form)
            if plan.max_steps is None or isinstance(stage, Briefly)
            else plan.max_steps
            for stage in stages
        ]
        turns = np.array([solvers.index(solver) for solver in each], np.int32)
        self._assign(solvers=solvers, turns=turns, caps=np.array(caps, np.int32))


@partial(jax.jit, static_argnums=0)
def _first_stage(plan: Plan, stack: Stack) -> tuple[Attempt, Array]:
    stage, form = plan.stages[0], stack.example().form
    attempts = map_instances(
        partial(_begin, plan), stack, lanes=stage._lanes(form), is_native=stage._is_native(form)
    )
    return attempts, _is_pending(plan, form, attempts)


@partial(jax.jit, static_argnums=0)
def _later_stages(
    plan: Plan, schedule: _Schedule, stack: Stack, attempts: Attempt, pending: Array
) -> tuple[Attempt, Array]:
    retries = [partial(_retry, plan, solver) for solver in schedule.solvers]

    def advance(loop: tuple[Array, Attempt, Array]) -> tuple[Array, Attempt, Array]:
        k, attempts, pending = loop
        retry = partial(lax.switch, schedule.turns[k], retries, schedule.caps[k])
        attempts = revise_instances(retry, stack, attempts, pending)
        return k + 1, attempts, _is_pending(plan, stack.example().form, attempts)

    return lax.while_loop(
        lambda loop: (loop[0] < len(schedule.turns)) & loop[2].any(),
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
        check, halt = screen(form, start, limits.tol), jnp.int32(Status.STALLED)
        return conclude(form, start, check, form.is_valid(), halt, jnp.int32(0), history)
    return stage._run(form, start, limits, None)


@partial(jax.jit, static_argnums=(0, 1))
def _retry(plan: Plan, stage: Solver, steps: Array, task: Task, before: Attempt) -> Attempt:
    form = task.form
    start = before.point if stage._resumes else form.starting_point(task.guess)
    most = np.iinfo(np.int32).max if plan.max_steps is None else plan.max_steps
    cap = before.steps + jnp.minimum(steps, most - before.steps)
    limits = Limits(_tolerance(task, start), cap, before.history)
    return stage._run(form, start, limits, before)


def _tolerance(task: Task, point: Array) -> Array | None:
    return None if task.tol is None else task.tol.astype(point.dtype)
