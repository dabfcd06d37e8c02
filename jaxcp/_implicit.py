"""The one derivative rule: differentiate the conditions at the solution, never the iterations."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._forms.base import Change, Form
from jaxcp._pytree import differentiable_only_if
from jaxcp._solvers.base import Attempt
from jaxcp._stack import on_stacks
from jaxcp._stages import Plan, Task, run_stages


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_task(plan: Plan, task: Task, smoothing: Array | None = None) -> Attempt:
    """Solve one instance, or under `vmap` a stack. `point` and `f` carry derivatives."""
    return on_stacks(partial(run_stages, plan))(task)


def _solve_task_jvp(
    plan: Plan, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Any, Any]:
    task, smoothing = primals
    attempt = solve_task(plan, task, smoothing)
    moving = Change.from_tangent(task.form, tangents[0].form).leaves
    point, f = _tangents(task.form, moving, attempt.point, attempt.status, smoothing)
    return attempt, jax.tree.map(_zero_tangent, attempt)._replace(point=point, f=f)


solve_task.defjvp(_solve_task_jvp, symbolic_zeros=True)


@jax.jit
def _tangents(
    form: Form, moving: list[Array | None], point: Array, status: Array, smoothing: Array | None
) -> Any:
    """The changes in the point and in f. `moving` has the tangent of each leaf, or None."""
    exists = form.has_answer(status)
    change = Change(form, moving)
    if smoothing is None:
        moved = form.tangent(point, change, exists)
    else:
        smoothing = lax.stop_gradient(smoothing).astype(point.dtype)
        smoothing = jnp.where(exists & (smoothing > 0) & (smoothing < jnp.inf), smoothing, 0)
        point, moved = form.smoothed_tangent(point, change, exists, smoothing)

    def f(form: Form, point: Array) -> Any:
        return differentiable_only_if(exists, form.freeze_unless(exists).smooth_evaluate(point))

    return moved, change.of(f, (point, moved))


def _zero_tangent(value: Array) -> Any:
    if jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.zeros_like(value)
    return np.zeros(value.shape, jax.dtypes.float0)
