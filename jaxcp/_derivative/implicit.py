"""The one derivative rule: differentiate the conditions at the solution, never the iterations."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._base.pytree import differentiable_only_if, is_concrete
from jaxcp._engine.instance import Task
from jaxcp._engine.stages import Plan, run_stages
from jaxcp._forms.base import Change, Form
from jaxcp._methods.base import Attempt
from jaxcp._xla.compiling import compiled
from jaxcp._xla.function import Function
from jaxcp._xla.sharding import explicit_mesh
from jaxcp._xla.stack import on_stacks
from jaxcp._xla.target import precompiling
from jaxcp._xla.varying import declare_varying, varying_axes


def solve_task(plan: Plan, task: Task, smoothing: Array | None = None) -> Attempt:
    """Solve one instance, or under `vmap` a stack. `point` and `f` carry derivatives."""
    if varying_axes((task, smoothing)):
        return _solve_in_shard_map(plan, task, smoothing)
    if (mesh := explicit_mesh(task)) is not None:
        # `jit` records the mesh, so the derivative rule, which runs later, sees it too.
        with jax.sharding.use_abstract_mesh(mesh):
            return _solve_on_mesh(plan, task, smoothing)
    if is_concrete(task):  # no derivative can be asked, and the rule costs more than a small solve
        return _solve_task.fun(plan, task, smoothing)
    return _solve_task(plan, task, smoothing)


@partial(jax.jit, static_argnums=0)
def _solve_on_mesh(plan: Plan, *data: Any) -> Attempt:
    """A batch may be divided among devices, but each instance is solved whole."""
    return _solve_task(plan, *jax.reshard(data, jax.sharding.PartitionSpec()))


@partial(jax.jit, static_argnums=0)
def _solve_in_shard_map(plan: Plan, *data: Any) -> Attempt:
    """`shard_map` wants each loop to say what differs between devices. Solvers never communicate,
    so they are told that nothing does, and their results are declared to differ."""
    axes = varying_axes(data)

    def hide(part: Any) -> Any:
        # The gradient of shared data is summed over the devices here, or else inside a Function.
        summed = axes - part.varying_axes if isinstance(part, Function) else axes

        def one(x: Array) -> Array:
            x = lax.pcast(x, tuple(sorted(summed - varying_axes(x))), to="varying")
            return declare_varying(x, frozenset())

        return jax.tree.map(one, part)

    attempt = _solve_task(
        plan, *jax.tree.map(hide, data, is_leaf=lambda x: isinstance(x, Function))
    )
    return jax.tree.map(lambda x: declare_varying(x, axes), attempt)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve_task(plan: Plan, task: Task, smoothing: Array | None) -> Attempt:
    with precompiling(plan.precompile):
        kernel = on_stacks(partial(run_stages, plan))
    return kernel(task)


def _solve_task_jvp(
    plan: Plan, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Any, Any]:
    task, smoothing = primals
    attempt = _solve_task(plan, task, smoothing)
    moving = Change.from_tangent(task.form, tangents[0].form).leaves
    found = attempt.point, attempt.status, attempt.factors
    with precompiling(plan.precompile):
        point, f = _tangents(None, task.form, moving, *found, smoothing)
    return attempt, jax.tree.map(_zero_tangent, attempt)._replace(point=point, f=f)


_solve_task.defjvp(_solve_task_jvp, symbolic_zeros=True)


@compiled
def _tangents(
    _: None,
    form: Form,
    moving: list[Array | None],
    point: Array,
    status: Array,
    factors: Any,
    smoothing: Array | None,
) -> Any:
    """The changes in the point and in f. `moving` has the tangent of each leaf, or None."""
    exists = form.has_answer(status)
    change = Change(form, moving)
    if smoothing is None:
        moved = form.with_factors(lax.stop_gradient(factors)).tangent(point, change, exists)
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
