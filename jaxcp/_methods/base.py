"""The interface of a solver, and the one loop that iterative methods share."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.pytree import all_finite, select
from jaxcp._base.status import RUNNING, Status
from jaxcp._forms.base import Form
from jaxcp._verdict.check import Check, has_full_check, quick_check
from jaxcp._xla.clock import timed_loop
from jaxcp._xla.fusion import computed_once


class Limits(NamedTuple):
    tol: Array | None
    max_steps: Array
    """The count at which to stop; it includes the steps of earlier stages."""
    history: Array | None
    """NaNs, as many as there are residuals to record; None if no history is wanted."""
    warm: bool = True
    """False promises that the start is the form's own, and not a guess."""
    clock: Array | None = None
    """If given, a method stops when it runs out; see `jaxcp._xla.clock`."""


class Attempt(NamedTuple):
    """What one solver, or several in turn, made of one instance."""

    point: Array
    f: Any
    status: Array
    residual: Array
    merit: Array
    steps: Array
    history: Array | None
    certificate: Array | None
    factors: Any = None
    """A first stage's factors, which the derivative may use again; see `Form.with_factors`."""


class Solver(abc.ABC):
    """A method and its settings. Subclasses are frozen dataclasses, and static under `jit`."""

    _accepts: ClassVar[tuple[type[Form], ...]]
    """The forms that this method can solve."""
    _resumes: ClassVar[bool] = False
    """As a later stage, start from the best point so far and not from the user's start."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_static(cls)

    @abc.abstractmethod
    def _run(self, form: Any, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        """Solve one instance, carrying on the record of a failed attempt if there is one `before`.

        The status comes from `conclude`, and the engine judges a point that is left in doubt.
        """

    @abc.abstractmethod
    def _step_cap(self, form: Any) -> int:
        """The number of steps allowed when the user sets none. It may look at shapes only."""

    def _freeze_callables(self, form: Any) -> "Solver":
        """This solver, with a `Snapshot` in the place of each function among its settings."""
        return self

    def _lanes(self, form: Any) -> int:
        """How many instances of a batch a CPU should take together."""
        return 1

    def _is_native(self, form: Any) -> bool:
        """Whether, as a first stage, `_run` may be one CPU kernel; see `jaxcp._xla.native`."""
        return False


class IterativeSolver(Solver):
    """A method given by `_init` and `_step`.

    Its state is a pytree with a field `halt`, RUNNING until the method gives up with another
    status, and a field `point` unless `_observe` is overridden. The loop decides success, keeps the
    best point and counts steps.
    """

    def _setup(self, form: Any, start: Array) -> Any:
        """What the steps read and never change, such as a scaling or a factorisation."""
        return form

    @abc.abstractmethod
    def _init(self, setup: Any, start: Array) -> Any: ...

    @abc.abstractmethod
    def _step(self, setup: Any, state: Any) -> Any: ...

    def _first_state(self, setup: Any, start: Array, limits: Limits) -> Any:
        """`_init`, for a method whose first state depends on its limits."""
        return self._init(setup, start)

    def _steps(self, setup: Any, state: Any, most: Array) -> tuple[Any, Array | int]:
        """The state after at least one step and at most `most`, and their number.

        Overriding this lets a method take cheap steps in a tight loop of its own.
        """
        return self._step(setup, state), 1

    def _observe(self, form: Any, setup: Any, state: Any, tol: Array | None) -> tuple[Array, Check]:
        """The state's candidate answer, and the form's verdict on it."""
        return state.point, quick_check(form, state.point, tol)

    def _is_worth_checking(self, state: Any) -> Array | bool:
        """Lets a method with cheap steps skip the check on most of them."""
        return True

    def _run(self, form: Any, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        setup = self._setup(form, start)

        def review(loop: _Loop) -> _Loop:
            point, check = self._observe(form, setup, loop.state, limits.tol)
            if before is not None and limits.tol is None and has_full_check(form):
                # The engine judges a later stage in any case, so this need not be compiled.
                check = check._replace(certain=jnp.array(False))
            check, best = computed_once(check), loop.check
            better = all_finite(point) & is_better(check, best)
            # A point that passes only just is refined for as long as that pays.
            finished = check.settled | (best.solved & ~(check.merit < best.merit / 2))
            point, best = select(better | check.settled, (point, check), (loop.point, best))
            history = record(loop.history, loop.steps, check.residual)
            return _Loop(loop.state, point, best, finished, loop.steps, history)

        def advance(loop: _Loop, last: Array) -> _Loop:
            most = last - loop.steps if limits.history is None else jnp.int32(1)
            state, taken = self._steps(setup, loop.state, most)
            loop = loop._replace(state=state, steps=loop.steps + taken)
            worth = self._is_worth_checking(loop.state)
            if worth is True or limits.history is not None:
                return review(loop)
            is_last = ~is_running(loop) | (loop.steps >= last)
            return lax.cond(worth | is_last, review, lambda loop: loop, loop)

        def is_running(loop: _Loop) -> Array:
            return valid & (loop.state.halt == RUNNING) & ~loop.finished

        if before is None:
            valid, point, steps = form.is_valid(), start, jnp.int32(0)
            check = quick_check(form, start, limits.tol)
            history = record(limits.history, steps, check.residual)
        else:
            valid, point, steps, no = jnp.array(True), before.point, before.steps, jnp.array(False)
            check = Check(before.f, before.residual, no, no, before.merit, no)
            history = before.history
        loop = _Loop(
            self._first_state(setup, start, limits), point, check, check.settled, steps, history
        )
        loop = timed_loop(is_running, advance, loop, limits.max_steps, limits.clock)
        unhalted = jnp.where(loop.finished, Status.STALLED, Status.MAX_STEPS)
        halt = jnp.where(loop.state.halt == RUNNING, unhalted, loop.state.halt)
        attempt = conclude(form, loop.point, loop.check, valid, halt, loop.steps, loop.history)
        return self._finish(form, setup, loop.state, attempt)

    def _finish(self, form: Any, setup: Any, state: Any, attempt: Attempt) -> Attempt:
        """A last word on the attempt, such as a certificate."""
        return attempt


class _Loop(NamedTuple):
    state: Any
    point: Array
    check: Check
    finished: Array
    steps: Array
    history: Array | None


def is_better(check: Check, other: Check) -> Array:
    """Whether a point beats another: by passing, or else by its merit."""
    return (check.solved & ~other.solved) | (
        (check.solved == other.solved) & (check.merit < other.merit)
    )


def halt_if(condition: Array | bool, status: Status = Status.STALLED) -> Array:
    """The value for a state's `halt` field."""
    return jnp.where(condition, jnp.int32(status), jnp.int32(RUNNING))


def record(history: Array | None, step: Array, residual: Array) -> Array | None:
    if history is None:
        return None
    return jnp.where(jnp.arange(len(history), dtype=jnp.int32) == step, residual, history)


def conclude(
    form: Form,
    point: Array,
    check: Check,
    valid: Array,
    halt: Array,
    steps: Array,
    history: Array | None,
) -> Attempt:
    """The attempt that ends at `point`; `halt` is its status if the check failed."""
    status = jnp.where(check.solved & check.certain, Status.SOLVED, halt)
    status = jnp.where(valid, status, Status.INVALID_INPUT)
    return Attempt(
        point,
        check.f,
        status.astype(jnp.int32),
        check.residual,
        check.merit,
        steps,
        history,
        form.blank_certificate(),
    )
