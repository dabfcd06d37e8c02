"""What the stages do to one instance: run a method, and keep the better of two attempts."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._base.pytree import select
from jaxcp._base.status import Status
from jaxcp._forms.base import Form
from jaxcp._methods.base import Attempt, Limits, Solver, conclude
from jaxcp._verdict.check import full_check, has_full_check, quick_check


class Task(NamedTuple):
    """The data of one instance."""

    form: Form
    guess: Array | None
    tol: Array | None
    clock: Any = None
    optimality: Any = None
    """An `Optimality`, if a solution must also pass the check of the curvature."""


# These are jitted so that each shape is traced once, however often it is batched.
@partial(jax.jit, static_argnums=(0, 1, 2))
def first_attempt(method: Solver, max_steps: int | None, length: int | None, task: Task) -> Attempt:
    """`length` is that of the history, if one is wanted."""
    form = task.form
    start = form.starting_point(task.guess)
    cap = jnp.int32(method._step_cap(form) if max_steps is None else max_steps)
    history = None if length is None else jnp.full(length, jnp.nan, start.dtype)
    limits = Limits(_tolerance(task, start), cap, history, task.guess is not None, task.clock)
    if start.size == 0:
        check, halt = quick_check(form, start, limits.tol), jnp.int32(Status.STALLED)
        return conclude(form, start, check, form.is_valid(), halt, jnp.int32(0), history)
    return method._run(form, start, limits, None)


@partial(jax.jit, static_argnums=(0, 1))
def later_attempt(method: Solver, max_steps: int | None, task: Task, before: Attempt) -> Attempt:
    form = _assemble(task.form)
    start = before.point if method._resumes else form.starting_point(task.guess)
    # The user's cap covers all methods together, and replaces the cap of each.
    cap = jnp.int32(max_steps or 0)
    if max_steps is None:
        room = np.iinfo(np.int32).max - before.steps
        cap = before.steps + jnp.minimum(method._step_cap(task.form), room)
    limits = Limits(_tolerance(task, start), cap, before.history, clock=task.clock)
    # A refused point may have a tiny residual, which must not hide the points that follow.
    outranked = before._replace(merit=jnp.full_like(before.merit, jnp.inf))
    return method._run(form, start, limits, outranked)


@jax.jit
def checked_status(task: Task, point: Array, status: Array) -> Array:
    """SOLVED if the point passes the full check, and otherwise the status that a method gave it."""
    form = _assemble(task.form)
    if task.tol is not None or not has_full_check(form):
        return status
    is_open = status != Status.SOLVED
    passes = lax.cond(is_open, partial(full_check, form), lambda _: jnp.array(True), point)
    return jnp.where(passes, Status.SOLVED, status)


def keep_better(form: Form, before: Attempt, after: Attempt) -> Attempt:
    """The better of two points, with the later attempt's status and steps."""
    kept = before._replace(
        status=after.status, steps=after.steps, history=after.history, certificate=after.certificate
    )
    return select(form.has_answer(after.status) | (after.merit < before.merit), after, kept)


def is_pending(form: Form, attempt: Attempt, max_steps: int | None) -> Array:
    """Whether a later method could still change the outcome."""
    status = attempt.status
    is_proven = (status == Status.INFEASIBLE) | (status == Status.INVALID_INPUT)
    return ~(form.has_answer(status) | is_proven) & (max_steps is None or attempt.steps < max_steps)


@jax.jit
def _assemble(form: Form) -> Form:
    return form.assemble()


def _tolerance(task: Task, point: Array) -> Array | None:
    return None if task.tol is None else task.tol.astype(point.dtype)
