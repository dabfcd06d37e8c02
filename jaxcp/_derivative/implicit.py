"""The one derivative rule: differentiate the conditions at the solution, never the iterations."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._base.pytree import differentiable_only_if, is_concrete
from jaxcp._derivative.rule import Change
from jaxcp._derivative.table import rule_for
from jaxcp._engine.instance import Task
from jaxcp._engine.stages import Plan, run_stages
from jaxcp._forms.base import Form
from jaxcp._methods.base import Attempt
from jaxcp._xla.compiling import compiled
from jaxcp._xla.mesh import call_on_mesh, is_on_mesh
from jaxcp._xla.stack import on_stacks
from jaxcp._xla.target import precompiling


def solve_task(plan: Plan, task: Task, smoothing: Array | None = None) -> Attempt:
    """Solve one instance, or under `vmap` a stack. `point` and `f` carry derivatives."""
    # Unless the smoothing is known to be positive, the exact derivative is compiled too.
    static = plan, smoothing is not None and is_concrete(smoothing) and float(smoothing) > 0
    if is_on_mesh((task, smoothing)):
        return call_on_mesh(_solve_task, static, task, smoothing)
    if is_concrete(task):  # no derivative can be asked, and the rule costs more than a small solve
        return _solve_task.fun(static, task, smoothing)
    return _solve_task(static, task, smoothing)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve_task(static: tuple[Plan, bool], task: Task, smoothing: Array | None) -> Attempt:
    plan, _ = static
    with precompiling(plan.precompile):
        kernel = on_stacks(partial(run_stages, plan))
    return kernel(task)


def _solve_task_jvp(
    static: tuple[Plan, bool], primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Any, Any]:
    (plan, is_always_smooth), (task, smoothing) = static, primals
    attempt = _solve_task(static, task, smoothing)
    moving = Change.from_tangent(task.form, tangents[0].form).leaves
    found = attempt.point, attempt.status, attempt.factors
    with precompiling(plan.precompile):
        point, f = _tangents(is_always_smooth, task.form, moving, *found, smoothing)
    return attempt, jax.tree.map(_zero_tangent, attempt)._replace(point=point, f=f)


_solve_task.defjvp(_solve_task_jvp, symbolic_zeros=True)


@compiled
def _tangents(
    is_always_smooth: bool,
    form: Form,
    moving: list[Array | None],
    point: Array,
    status: Array,
    factors: Any,
    smoothing: Array | None,
) -> Any:
    """The changes in the point and in f. `moving` has the tangent of each leaf, or None."""
    exists = form.has_answer(status)
    change, rule = Change(form, moving), rule_for(form, lax.stop_gradient(factors))
    if smoothing is None:
        moved = rule.tangent(point, change, exists)
    else:
        smoothing = lax.stop_gradient(smoothing).astype(point.dtype)
        is_smooth = exists & (smoothing > 0) & (smoothing < jnp.inf)
        smoothing = jnp.where(is_smooth, smoothing, 0)
        centre, moved = rule.smoothed_tangent(point, change, is_smooth, smoothing)
        if not is_always_smooth:
            moved += rule.tangent(point, change, exists & ~is_smooth)
        point = jnp.where(is_smooth, centre, point)

    def f(form: Form, point: Array) -> Any:
        return differentiable_only_if(exists, rule.freeze(form, exists).smooth_evaluate(point))

    return moved, change.of(f, (point, moved))


def _zero_tangent(value: Array) -> Any:
    if jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.zeros_like(value)
    return np.zeros(value.shape, jax.dtypes.float0)
