"""What a sweep does to one instance, traced afresh at each call so that no change is missed."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcp._base.inputs import as_array, cast
from jaxcp._base.labels import Labels, advice_on_tracers
from jaxcp._base.public import is_public
from jaxcp._base.pytree import is_concrete, select
from jaxcp._base.solution import Solution
from jaxcp._derivative.implicit import solve_task
from jaxcp._engine.instance import Task
from jaxcp._engine.stages import Plan
from jaxcp._forms.affine import AffineBox
from jaxcp._methods.base import Attempt, Solver
from jaxcp._problems.base import Problem
from jaxcp._solve import solve, solve_with
from jaxcp._sweep.params import Arguments, traced_error
from jaxcp._xla.program import Program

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
    """Whether instances take so little time that a loop around them would slow a CPU down."""
    lanes: int
    """How many instances such a loop should take at each turn."""
    labels: Labels
    """Those of the problem and its start."""


def complete_options(options: dict[str, Any]) -> dict[str, Any]:
    """The options of `solve`, with its defaults for those not given."""
    parameters = list(inspect.signature(solve).parameters.values())[1:]
    defaults = {parameter.name: parameter.default for parameter in parameters}
    for name in options.keys() - defaults.keys():
        raise TypeError(f"sweep got the unknown option {name!r}; solve's are {', '.join(defaults)}")
    return defaults | options


def can_share(z0: Any, build: Callable[..., Problem], arguments: Arguments) -> bool:
    """Whether `z0` has the form of one instance's solution."""
    answers: list[bool] = []

    def reduce(rows: list[Array]) -> None:
        problem = _build(build, arguments, rows)
        try:
            if problem._batch_axis(z0) is None:
                problem._reduce(z0, None)
            else:
                answers.append(problem._batch_axis(None) is not None)
        except (TypeError, ValueError):
            answers.append(False)

    jax.eval_shape(reduce, list(arguments.rows))
    return all(answers)


def trace_instance(
    build: Callable[..., Problem],
    arguments: Arguments,
    output: Callable[[Solution], Any] | None,
    options: dict[str, Any],
    warm_start: bool,
) -> Instance:
    is_ours = isinstance(build, type) and is_public(build)
    if (
        is_ours
        and all(map(_is_plain, options.values()))
        and output is None
        and options["z0"] is None
    ):
        return _trace_once(build, arguments, warm_start, is_x64(), **options)
    return _trace(build, arguments, output, options, warm_start)


def _is_plain(option: Any) -> bool:
    """Whether it holds no function or array of the user's."""
    if isinstance(option, Solver):
        return all(map(_is_plain, vars(option).values()))
    return isinstance(option, int | float | str | None)


def is_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


@functools.lru_cache(maxsize=32, typed=True)
def _trace_once(
    build: Callable[..., Problem], arguments: Arguments, warm_start: bool, x64: bool, **options: Any
) -> Instance:
    """With none of the user's code in it, a trace cannot go stale."""
    return _trace(build, arguments, None, options, warm_start)


def _trace(
    build: Callable[..., Problem],
    arguments: Arguments,
    output: Callable[[Solution], Any] | None,
    options: dict[str, Any],
    warm_start: bool,
) -> Instance:
    quick: list[bool] = []
    lanes: list[int] = []
    labels: Labels = {}

    def run(plan: Plan, task: Task, smoothing: Array | None) -> Attempt:
        form, first = task.form, plan.policy(task.form)[0]
        is_default_lcp = isinstance(form, AffineBox) and options["solver"] is None
        quick.append(is_default_lcp or first._is_native(form))
        lanes.append(1 if warm_start else first._lanes(form))
        return _solve_task(plan, task, smoothing)

    def solve_row(rows: list[Array], z0: Any) -> Solution:
        if arguments.has_z0:
            z0 = arguments.trees(rows)[-1]
        elif callable(z0):
            z0 = arguments.call(z0, rows)
        solution = solve_with(run, _build(build, arguments, rows), **options | {"z0": z0})
        labels.update(solution._notes["labels"])
        return solution

    def one(start: Any, rows: list[Array]) -> tuple[Any, Array, Any]:
        solution = solve_row(rows, start if warm_start else options["z0"])
        failed = ~solution.success.all()
        # A failure is no place to start from, so the path resumes at the last success.
        following = select(failed, start, solution.z) if warm_start else None
        return following, failed, solution if output is None else output(solution)

    rows, start = list(arguments.rows), None
    if warm_start:
        if callable(options["z0"]) or arguments.has_z0:
            raise TypeError("with warm_start, z0 must be one point: the start of the path")
        z = jax.eval_shape(lambda rows: solve_row(rows, options["z0"]).z, rows)
        start = _first_start(options["z0"], z)
    traced, (_, _, results) = jax.make_jaxpr(one, return_shape=True)(start, rows)
    shared, starts = list(traced.consts), jax.tree.leaves(start)
    if not is_concrete(shared):
        raise traced_error("a value that build closes over")

    def closure_free(*inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, inputs[: len(shared)], *inputs[len(shared) :])

    closed = jax.make_jaxpr(closure_free)(*shared, *starts, *rows) if shared else traced
    return Instance(Program(closed), shared, starts, results, all(quick), min(lanes), labels)


def _build(build: Callable[..., Problem], arguments: Arguments, rows: list[Array]) -> Problem:
    with advice_on_tracers():
        problem = arguments.call(build, rows)
    if not isinstance(problem, Problem):
        raise TypeError(
            "build must return a jaxcp problem such as LCP(M, q), but returned "
            + type(problem).__name__
        )
    return problem


def _first_start(z0: Any, z: Any) -> Any:
    """`z0` in exactly the form of a solution `z`, since solutions take its place."""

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
