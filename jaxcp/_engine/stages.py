"""Run methods in turn over a stack, each on only the instances that the earlier ones left."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._base.pytree import is_concrete, is_eager, select
from jaxcp._base.status import Status
from jaxcp._engine.instance import (
    Task,
    checked_status,
    first_attempt,
    is_pending,
    keep_better,
    later_attempt,
)
from jaxcp._engine.log import Log
from jaxcp._engine.optimum import reach_optimum
from jaxcp._forms.base import Form
from jaxcp._methods.base import Attempt, Solver
from jaxcp._xla.clock import out_of_time, wait_for
from jaxcp._xla.compiling import compiled
from jaxcp._xla.deferred import defer, revise_in_groups
from jaxcp._xla.stack import Stack, map_instances, revise_instances
from jaxcp._xla.target import callbacks_are_harmless, defers, on_cpu

# Up to these numbers of entries, calls from and to Python take longer than unoptimised code does.
_TINY, _TINY_WITH_HOST_FUNCTION = 1000, 40_000
_SILENT = Log(False)


class Plan(NamedTuple):
    """The static part of a solve."""

    policy: Callable[[Form], tuple[Solver, ...]]
    """The methods to try, which depend on the form's shapes and on the target."""
    max_steps: int | None
    history: int | None
    """How many residuals to record."""
    verbose: bool = False
    precompile: bool = False


def run_stages(plan: Plan, stack: Stack) -> Attempt:
    """The policy's methods, and for a problem with objectives the check of the curvature."""
    is_local = (getattr(x, "is_fully_addressable", True) for x in jax.tree.leaves(stack))
    is_now = is_concrete(stack) and is_eager() and all(is_local)
    methods, given, optimise = plan.policy(stack.example().form), stack, True
    with contextlib.ExitStack() as scope:
        if is_now:
            stack, optimise = scope.enter_context(_compiled_apart(stack))
        conditions = Stack(stack.tree._replace(optimality=None), stack.shape)
        if is_now:
            attempts = _run_now(plan, methods, conditions, optimise)
        else:
            attempts = _run_traced(plan, methods, conditions)
        if stack.tree.optimality is None or not attempts.point.size:
            return attempts
        return reach_optimum(run_stages, plan, stack, attempts, optimise, inlined=given)


def _run_traced(plan: Plan, methods: tuple[Solver, ...], stack: Stack) -> Attempt:
    """Under `jit`. The later methods are left to the host if the target allows it."""
    first, later = methods[0], methods[1:]
    attempts, pending = _first_stage((first, plan.max_steps, plan.history), stack)
    factors, attempts = attempts.factors, attempts._replace(factors=None)
    if attempts.point.size and defers():
        in_turn = partial(_run_in_turn, plan, later, _SILENT, True)
        attempts = defer(pending.any(), in_turn, attempts, stack, attempts, pending)
    elif attempts.point.size:
        attempts = _all_later_stages((later, plan.max_steps), stack, attempts, pending)
    return attempts._replace(factors=factors)


def _run_now(plan: Plan, methods: tuple[Solver, ...], stack: Stack, optimise: bool) -> Attempt:
    log, settings = Log(plan.verbose), (methods[0], plan.max_steps, plan.history)
    log.begin(methods[0])
    attempts, pending = _first_stage(settings, stack, optimise=optimise)
    factors, attempts = attempts.factors, attempts._replace(factors=None)
    wait_for(pending, stack.tree.clock)
    if attempts.point.size:
        attempts = _run_in_turn(plan, methods[1:], log, optimise, stack, attempts, pending)
    log.end(attempts)
    return attempts._replace(factors=factors)


@contextlib.contextmanager
def _compiled_apart(stack: Stack) -> Iterator[tuple[Stack, bool]]:
    """Outside `jit`, a lone problem's function can be compiled apart from the methods.

    Gives the stack to use within the block, and whether its programs are worth optimising.
    """
    task, is_lone = stack.tree, not stack.shape and on_cpu()
    is_apart = is_lone and defers() and callbacks_are_harmless()
    with task.form.compiled_apart() if is_apart else contextlib.nullcontext(task.form) as form:
        tiny = _TINY if form is task.form else _TINY_WITH_HOST_FUNCTION
        yield Stack(task._replace(form=form), stack.shape), not (is_lone and form.entries <= tiny)


def _run_in_turn(
    plan: Plan,
    later: tuple[Solver, ...],
    log: Log,
    optimise: bool,
    stack: Stack,
    attempts: Attempt,
    pending: Array,
) -> Attempt:
    """With each stage's outcome at hand, a stage that no instance needs is never compiled."""
    for method in None, *later:
        is_needed = np.asarray(pending).any()
        if not (is_needed or plan.precompile):
            break
        if method is not None and is_needed:
            if out_of_time(stack.tree.clock):
                status = jnp.where(pending, Status.MAX_STEPS, attempts.status)
                return attempts._replace(status=status)
            log.end(attempts)
            log.begin(method)
        retry = partial(_retry, method, plan.max_steps, optimise)
        attempts, pending = revise_in_groups(retry, stack, (attempts, pending), pending)
    return attempts


def _retry(
    method: Solver | None,
    max_steps: int | None,
    optimise: bool,
    stack: Stack,
    results: tuple[Attempt, Array],
    pending: Array,
) -> tuple[Attempt, Array]:
    """Without a method, the points at hand get the full check."""
    attempts = trials = results[0]
    if method is not None:
        trials = _later_stage((method, max_steps), stack, attempts, pending, optimise=optimise)
        wait_for(trials.status, stack.tree.clock)
    return _review_stage(max_steps, stack, attempts, trials, pending, optimise=optimise)


@compiled
def _first_stage(settings: tuple[Solver, Any, Any], stack: Stack) -> tuple[Attempt, Array]:
    method, form = settings[0], stack.example().form
    attempts = map_instances(
        partial(first_attempt, *settings),
        stack,
        lanes=method._lanes(form),
        is_native=method._is_native(form),
    )
    return attempts, is_pending(form, attempts, None)


@compiled
def _later_stage(
    settings: tuple[Solver, int | None], stack: Stack, attempts: Attempt, pending: Array
) -> Attempt:
    return revise_instances(partial(later_attempt, *settings), stack, attempts, pending)


@compiled
def _review_stage(
    max_steps: int | None, stack: Stack, attempts: Attempt, trials: Attempt, pending: Array
) -> tuple[Attempt, Array]:
    """Only the full check goes an instance at a time, and only for points that are in doubt."""
    form, points = stack.example().form, Stack((stack.tree, trials.point), stack.shape)
    doubtful = pending & (trials.status != Status.SOLVED)
    status = revise_instances(
        lambda x, old: checked_status(*x, old), points, trials.status, doubtful
    )
    rivals = Stack((pending, attempts, trials._replace(status=status)), stack.shape)
    attempts = rivals.map(lambda x: select(x[0], keep_better(form, *x[1:]), x[1]))
    return attempts, is_pending(form, attempts, max_steps)


@compiled
def _all_later_stages(
    settings: tuple[tuple[Solver, ...], int | None], stack: Stack, attempts: Attempt, pending: Array
) -> Attempt:
    """`_run_in_turn` as one program, which holds each method and the full check once."""
    later, max_steps = settings
    methods = list(dict.fromkeys(later))
    branches: list[Callable[[Task, Attempt], Attempt]] = [lambda _, unchanged: unchanged]
    branches += [partial(later_attempt, method, max_steps) for method in methods]
    turns = jnp.array([0, *(1 + methods.index(method) for method in later)], jnp.int32)

    def take_turn(loop: tuple[Array, Attempt, Array]) -> tuple[Array, Attempt, Array]:
        def retry(task: Task, before: Attempt) -> Attempt:
            after = lax.switch(turns[loop[0]], branches, task, before)
            status = checked_status(task, after.point, after.status)
            return keep_better(task.form, before, after._replace(status=status))

        attempts = revise_instances(retry, stack, *loop[1:])
        return loop[0] + 1, attempts, is_pending(stack.example().form, attempts, max_steps)

    start = jnp.int32(0), attempts, pending
    return lax.while_loop(lambda loop: (loop[0] < len(turns)) & loop[2].any(), take_turn, start)[1]
