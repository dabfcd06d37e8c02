"""`solve`: from a problem to its form, through the stages, and back to the user's terms."""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcp._base.inputs import as_array, shape_error
from jaxcp._base.public import is_public
from jaxcp._base.pytree import is_eager
from jaxcp._base.solution import Solution
from jaxcp._derivative.implicit import solve_task
from jaxcp._engine.instance import Task
from jaxcp._engine.stages import Plan
from jaxcp._forms.base import Form
from jaxcp._methods.base import Attempt, Solver
from jaxcp._policy.default import Policy
from jaxcp._problems.base import Problem
from jaxcp._problems.notes import call_notes
from jaxcp._xla.clock import running
from jaxcp._xla.target import callbacks_are_harmless

_LONGEST_DEFAULT_HISTORY = 10_000


def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    z0: Any = None,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    grad_smoothing: ArrayLike = 0.0,
    history: bool = False,
    verbose: bool = False,
    time_limit: float | None = None,
    precompile: bool = False,
) -> Solution:
    """Solve a complementarity problem. Works under `jit`, `vmap`, `grad` and their compositions.

    Bad values never raise: they set the instance's `status`. Wrong shapes and types raise at once.

    Args:
        problem: An `LCP`, an `MCP` or one of the other models.
        solver: A named method. None tries a fast one, then stronger ones where that failed.
        z0: A start in the form of `Solution.z`. A bad one costs time, never correctness.
        tol: An absolute bound on the residual. None follows the dtype and the data's scale.
        max_steps: A cap on the steps of all methods together. None lets each set its own.
        grad_smoothing: Leaves `z` exact, but takes its derivative at the nearby point where each
            complementary product has this value, so that inactive constraints pass a gradient.
        history: Whether to record the residual after each step.
        verbose: Whether to print a line for each method as it runs. Not under `jit`.
        time_limit: Seconds, compilation included, after which the best point so far is returned
            with the status MAX_STEPS. Not under `jit`.
        precompile: Whether to compile every fallback now. Otherwise, on a CPU, the first instance
            that needs one waits for it to compile.
    """
    options = z0, tol, max_steps, grad_smoothing, history, verbose, time_limit, precompile
    return solve_with(solve_task, problem, solver, *options)


def solve_with(
    run: Callable[[Plan, Task, Array | None], Attempt],
    problem: Problem,
    solver: Solver | None,
    z0: Any,
    tol: ArrayLike | None,
    max_steps: int | None,
    grad_smoothing: ArrayLike,
    history: bool,
    verbose: bool,
    time_limit: float | None,
    precompile: bool,
) -> Solution:
    """`solve`, with `run` in the place of `solve_task`."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a jaxcp problem such as LCP(M, q), but got {type(problem).__name__}"
        )
    if solver is not None and not isinstance(solver, Solver):
        got = f"the class {solver.__name__}" if isinstance(solver, type) else repr(solver)
        raise TypeError(f"solver must be None or an instance such as Lemke(), but got {got}")
    if max_steps is not None:
        if not isinstance(max_steps, numbers.Integral) or isinstance(max_steps, bool):
            raise TypeError(f"max_steps must be a Python integer, but got {max_steps!r}")
        if max_steps < 0:
            raise ValueError(f"max_steps must not be negative, but is {max_steps}")
        max_steps = min(int(max_steps), np.iinfo(np.int32).max - 1)
    tolerance = None if tol is None else _nonnegative_scalar("tol", tol)
    is_exact = isinstance(grad_smoothing, numbers.Real) and grad_smoothing == 0
    with jax.ensure_compile_time_eval():  # a known smoothing spares compiling the exact derivative
        smoothing = None if is_exact else _nonnegative_scalar("grad_smoothing", grad_smoothing)

    if (verbose or time_limit is not None) and not is_eager():
        raise TypeError(
            "verbose and time_limit need the host's screen and clock, so they do not work under "
            "jit or in a sweep. Use history and max_steps there, or call solve outside."
        )
    seconds = None if time_limit is None else float(_nonnegative_scalar("time_limit", time_limit))

    def solve_batch(problem: Problem, z0: Any) -> Solution:
        axis = problem._batch_axis(z0)
        if axis is not None:
            return jax.vmap(solve_batch, axis.in_axes)(axis.problem, axis.z0)
        given, problem = problem, problem._prepared(z0, solver)
        form, guess = problem._reduce(z0, solver)
        policy = _policy(given, form, solver, z0)
        length = _history_length(policy, form, max_steps) if history else None
        plan = Plan(policy, max_steps, length, bool(verbose), bool(precompile))
        watched = time_limit is not None or (_may_take_long(form) and is_eager())
        task = Task(form, guess, tolerance, clock if watched else None, problem._optimality())
        attempt = problem._restate(form, run(plan, task, smoothing))
        report = problem._report(attempt, z0)
        return Solution(
            z=report.z,
            status=attempt.status,
            residual=attempt.residual,
            steps=attempt.steps,
            f=report.f,
            multipliers=report.multipliers,
            certificate=attempt.certificate,
            history=attempt.history,
            _advice=tuple(problem._advice().items()),
        )

    notes = call_notes(problem, solver, z0, tol=tol, max_steps=max_steps, time_limit=time_limit)
    with running(seconds) as clock:
        return solve_batch(problem, z0)._note(notes)


def _may_take_long(form: Form) -> bool:
    """Such a solve watches the clock even without a limit, so that Ctrl-C can stop it."""
    return form.entries > (10**4 if callbacks_are_harmless() else 10**6)


def _history_length(policy: Policy, form: Form, max_steps: int | None) -> int:
    if max_steps is not None:
        return max_steps + 1
    return min(sum(each._step_cap(form) for each in policy(form)), _LONGEST_DEFAULT_HISTORY) + 1


def _nonnegative_scalar(name: str, value: Any) -> Array:
    array = as_array(name, value)
    if array.ndim:
        raise shape_error(name, array.shape, "a scalar")
    if isinstance(array, np.ndarray) and not 0 <= array < np.inf:
        raise ValueError(f"{name} must be finite and not negative, but is {value}")
    return jnp.asarray(array, float)


def _policy(problem: Problem, form: Form, solver: Solver | None, z0: Any) -> Policy:
    if solver is None:
        return Policy(None, z0 is not None)
    if isinstance(form, solver._accepts):
        return Policy(solver._freeze_callables(form), z0 is not None)
    able = sorted({kind.__name__ for kind in _named(Solver) if _takes(kind(), problem, z0)})
    raise TypeError(
        f"{type(solver).__name__} cannot solve this {type(problem).__name__}. Use "
        + ", ".join([*able, "or the default (solver=None)" if able else "the default"])
    )


def _takes(solver: Solver, problem: Problem, z0: Any) -> bool:
    """A problem may reduce to another form for each solver."""
    try:
        return isinstance(jax.eval_shape(lambda: problem._reduce(z0, solver)[0]), solver._accepts)
    except (TypeError, ValueError):
        return False


def _named(base: Any) -> Iterator[type[Solver]]:
    """The solver classes that users can name."""
    for kind in base.__subclasses__():
        if is_public(kind):
            yield kind
        yield from _named(kind)
