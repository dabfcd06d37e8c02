"""The base of the fast first attempts on dense box problems."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.native import native_on_cpu
from jaxcp._base.pytree import select
from jaxcp._base.status import Status
from jaxcp._forms.base import largest
from jaxcp._methods.base import Attempt, Limits, Solver, conclude, record
from jaxcp._verdict.check import Check, screen


class QuickSolver(Solver):
    """A method that knows when it has finished, so that only its last point needs checking.

    Its state has a field `going`, which is False once it has converged or given up.
    """

    @abc.abstractmethod
    def _init(self, form: Any, start: Array, f: Array, warm: bool) -> Any: ...

    @abc.abstractmethod
    def _step(self, form: Any, state: Any) -> Any: ...

    @abc.abstractmethod
    def _point(self, form: Any, state: Any) -> Array: ...

    def _has_native_steps(self, form: Any) -> bool:
        return False

    def _run(self, form: Any, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        warm, no = limits.warm or before is not None, jnp.array(False)
        if warm:
            start = start if before is None else before.point
            first = screen(form, start, limits.tol)
        else:
            f = form.evaluate_cold(start)
            first = Check.of(f, largest(form.natural_residual(start, f)), no)
        steps = jnp.int32(0) if before is None else before.steps
        history = record(limits.history, steps, first.residual)

        def search(form: Any, start: Array, f: Array, cap: Array, *log: Any) -> Any:
            def advance(loop: Any) -> Any:
                state, steps, history = self._step(form, loop[0]), loop[1] + 1, loop[2]
                if history is not None:
                    z = self._point(form, state)
                    residual = largest(form.natural_residual(z, form.evaluate(z)))
                    history = record(history, steps, residual)
                return state, steps, history

            state, *log_after = lax.while_loop(
                lambda loop: loop[0].going & (loop[1] < cap),
                advance,
                (self._init(form, start, f, warm), *log),
            )
            return self._point(form, state), state.going, *log_after

        in_kernel = before is None and self._is_native(form)
        if self._has_native_steps(form) and not in_kernel and history is None:
            search = native_on_cpu(search)
        cap = jnp.where(first.settled, steps, limits.max_steps)
        point, going, steps, history = search(form, start, first.f, cap, steps, history)
        last = screen(form, point, limits.tol)
        # A start that is solved has taken no step. The compiler drops all that `solved` needs.
        last, first = last._replace(solved=last.certain), first._replace(solved=no, certain=no)
        improved = last.certain | last.settled | (last.merit < first.merit)
        point, check = select(improved, (point, last), (start, first))
        # Invalid data leave f undefined, so a point that passes vouches for them.
        valid = lax.cond(check.solved, lambda: jnp.array(True), form.is_valid)
        halt = jnp.where(going, Status.MAX_STEPS, Status.STALLED)
        return conclude(form, point, check, valid, halt, steps, history)
