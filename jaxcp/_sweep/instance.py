"""What a sweep does to one instance, traced afresh at each call so that no change is missed."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcp._function import Program
from jaxcp._implicit import solve_task
from jaxcp._inputs import as_array, cast
from jaxcp._problems.base import Problem
from jaxcp._pytree import is_concrete, select
from jaxcp._solution import Solution
from jaxcp._solve import solve, solve_with
from jaxcp._solvers.base import Attempt
from jaxcp._stages import Plan, Task
from jaxcp._sweep.params import Params, traced_error

# `jit` remembers its traces, so only the user's own functions are traced again.
_solve_task = jax.jit(solve_task, static_argnums=0)


class Instance(NamedTuple):
    """A program from `(*shared, *start, *rows)` to `(*next_start, failed, *results)`."""

    program: Program
    shared: list[Any]
    """The values that the user's functions close over."""
    start: list[np.ndarray]
    """Where a path starts. Empty unless each solve is warm-started from the one before."""
    results: Any
    """The shapes and dtypes of what is kept, as a pytree."""
    is_quick: bool
    """Whether a CPU gains by taking instances together."""


def complete_options(options: dict[str, Any]) -> dict[str, Any]:
    """The options of `solve`, with its defaults for those not given."""
    parameters = list(inspect.signature(solve).parameters.values())[1:]
    defaults = {parameter.name: parameter.default for parameter in parameters}
    for name in options.keys() - defaults.keys():
        raise TypeError(f"sweep got the unknown option {name!r}; solve's are {', '.join(defaults)}")
    return defaults | options


def trace_instance(
    build: Callable[..., Problem],
    params: Params,
    output: Callable[[Solution], Any] | None,
    options: dict[str, Any],
    warm_start: bool,
) -> Instance:
    quick: list[bool] = []

    def run(plan: Plan, task: Task, smoothing: Array | None) -> Attempt:
        first = plan.stages[0]
        quick.append(first._is_native(task.form) or first._lanes(task.form) > 1)
        return _solve_task(plan, task, smoothing)

    def solve_row(rows: list[Array], z0: Any) -> Solution:
        problem = params.call(build, rows)
        if not isinstance(problem, Problem):
            raise TypeError(
                "build must return a jaxcp problem such as LCP(M, q), but returned "
                + type(problem).__name__
            )
        z0 = params.call(z0, rows) if callable(z0) else z0
        return solve_with(run, problem, **options | {"z0": z0})

    def one(start: Any, rows: list[Array]) -> tuple[Any, Array, Any]:
        solution = solve_row(rows, start if warm_start else options["z0"])
        failed = ~solution.success.all()
        # A failure is no place to start from, so the path resumes at the last success.
        following = select(failed, start, solution.z) if warm_start else None
        return following, failed, solution if output is None else output(solution)

    rows = [column.example() for column in params.columns]
    start = None
    if warm_start:
        z = jax.eval_shape(lambda rows: solve_row(rows, options["z0"]).z, rows)
        start = _first_start(options["z0"], z)
    traced, (_, _, results) = jax.make_jaxpr(one, return_shape=True)(start, rows)
    if not is_concrete(traced.consts):
        raise traced_error("a value that build closes over")

    def closure_free(*inputs: Array) -> list[Array]:
        count = len(traced.consts)
        return jax.core.eval_jaxpr(traced.jaxpr, inputs[:count], *inputs[count:])

    starts = jax.tree.leaves(start)
    program = Program(jax.make_jaxpr(closure_free)(*traced.consts, *starts, *rows))
    return Instance(program, list(traced.consts), starts, results, all(quick))


def _first_start(z0: Any, z: Any) -> Any:
    """`z0` in exactly the form of a solution `z`, since solutions take its place."""
    if callable(z0):
        raise TypeError("with warm_start, z0 must be the start of the path, but is a function")

    def conform(like: Any, given: Any = 0) -> np.ndarray:
        array = cast(np.asarray(as_array("z0", given)), like.dtype)
        if array.size == like.size:
            return array.reshape(like.shape)
        return np.broadcast_to(array, like.shape)

    if z0 is None:
        return jax.tree.map(conform, z)
    structure: Any = jax.tree.structure(z)
    given = z0 if type(z0) is tuple and isinstance(z, tuple) else structure.flatten_up_to(z0)
    return structure.unflatten(map(conform, jax.tree.leaves(z), given))
