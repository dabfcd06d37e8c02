"""The base of the fast first attempts on dense box problems."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import relative_tolerance
from jaxcp._base.pytree import select
from jaxcp._base.status import Status
from jaxcp._forms.base import largest
from jaxcp._methods.base import Attempt, Limits, Solver, conclude, record
from jaxcp._verdict.check import Check, quick_check
from jaxcp._xla.clock import timed_loop
from jaxcp._xla.fusion import computed_once
from jaxcp._xla.native import native_on_cpu


class _Loop(NamedTuple):
    state: Any
    steps: Array
    history: Array | None


class TerminatingSolver(Solver):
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
        f = form.evaluate(start) if warm else form.evaluate_cold(start)
        first = Check.of(f, largest(form.natural_residual(start, f)), no)
        if warm:
            # A check costs as much as several steps, and most starts are plainly no solution.
            near = relative_tolerance(f.dtype) * largest(jnp.abs(start) + jnp.abs(f))
            is_near = first.residual <= (near if limits.tol is None else limits.tol)
            settled = lax.cond(
                is_near, lambda: quick_check(form, start, limits.tol).settled, lambda: no
            )
            first = first._replace(settled=settled)
        steps = jnp.int32(0) if before is None else before.steps
        history = record(limits.history, steps, first.residual)

        def search(form: Any, start: Array, f: Array, cap: Array, clock: Any, *log: Any) -> Any:
            def advance(loop: _Loop, _: Array) -> _Loop:
                state, steps, history = self._step(form, loop.state), loop.steps + 1, loop.history
                if history is not None:
                    z = self._point(form, state)
                    residual = largest(form.natural_residual(z, form.evaluate(z)))
                    history = record(history, steps, residual)
                return _Loop(state, steps, history)

            loop = _Loop(self._init(form, start, f, warm), *log)
            loop = timed_loop(lambda loop: loop.state.going, advance, loop, cap, clock)
            return self._point(form, loop.state), loop.state.going, loop.steps, loop.history

        in_kernel, clock = before is None and self._is_native(form), limits.clock
        if in_kernel or self._has_native_steps(form):
            clock = None  # a kernel cannot call the host
            search = search if in_kernel or history is not None else native_on_cpu(search)
        cap = jnp.where(first.settled, steps, limits.max_steps)
        point, going, steps, history = search(form, start, first.f, cap, clock, steps, history)
        last = computed_once(quick_check(form, point, limits.tol))
        # A start that is solved has taken no step. The compiler drops all that `solved` needs.
        last, first = last._replace(solved=last.certain), first._replace(solved=no, certain=no)
        improved = last.certain | last.settled | (last.merit < first.merit)
        point, check = select(improved, (point, last), (start, first))
        # Invalid data leave f undefined, so they need checking only if the point fails.
        valid = lax.cond(check.solved, lambda: jnp.array(True), form.is_valid)
        halt = jnp.where(going, Status.MAX_STEPS, Status.STALLED)
        return conclude(form, point, check, valid, halt, steps, history)
