"""Any optax optimiser on fresh samples of an expected residual."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.status import RUNNING, Status
from jaxcp._forms.sampled import Sampled
from jaxcp._methods.base import IterativeSolver, Solver, halt_if
from jaxcp._methods.projection import optimizers
from jaxcp._methods.settings import require_count
from jaxcp._verdict.check import Check, quick_check
from jaxcp._xla.program import Snapshot


class _State(NamedTuple):
    params: Any
    optimizer: Any
    point: Array
    """The mean of the iterates since half-way, or before then the last."""
    taken: Array
    halt: Array


@dataclasses.dataclass(frozen=True)
class StochasticGradient(IterativeSolver):
    """Projected stochastic gradient steps on a `SampledResidual`, each on a fresh minibatch.

    All the steps are taken, and the answer is the mean of the second half of the iterates. It
    counts as solved if the projected gradient there, on the problem's held-out samples, is within
    four standard errors of zero, or within `tol` if that is given.

    Attributes:
        optimizer: An optax optimiser that takes a minibatch's gradient. None is Adam with a rate
            that decays from 0.05, which suits unknowns of order one.
        steps: How many steps to take.
        batch_size: The scenarios drawn for each.
    """

    optimizer: Any = None
    steps: int = 2000
    batch_size: int = 64

    _accepts = (Sampled,)

    def __post_init__(self) -> None:
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise TypeError(
                "optimizer must be an optax optimiser such as optax.adam(0.01), but got "
                f"{self.optimizer!r}"
            )
        require_count(self, "steps", 1)
        require_count(self, "batch_size", 1)

    def _freeze_callables(self, form: Sampled) -> Solver:
        if self.optimizer is None:
            return self
        start = form.starting_point(None)
        try:
            init = Snapshot(self._init, form, start)
            step = Snapshot(self._step, form, init.results)
        except (AttributeError, TypeError, ValueError) as error:
            raise TypeError(f"StochasticGradient cannot use this optimizer: {error}") from error
        return _Traced(None, self.steps, self.batch_size, init, step)

    def _optimizer(self) -> Any:
        return optimizers.decaying_adam(self.steps) if self.optimizer is None else self.optimizer

    def _step_cap(self, form: Sampled) -> int:
        return self.steps

    def _is_worth_checking(self, state: _State) -> Array:
        return state.halt != RUNNING

    def _init(self, form: Sampled, start: Array) -> _State:
        params, state = optimizers.begin(self._optimizer(), start)
        return _State(params, state, start, jnp.int32(0), halt_if(False))

    def _step(self, form: Sampled, state: _State) -> _State:
        batch, count = form.draw(state.taken, self.batch_size), state.taken + 1

        def loss(x: Array) -> Array:
            return jax.vmap(form.loss, (None, 0))(x, batch).mean()

        params, inner = optimizers.descend(self._optimizer(), loss, state.params, state.optimizer)
        x = optimizers.position(params)
        averaged = jnp.maximum(count - self.steps // 2, 1).astype(x.dtype)
        point = state.point + (x - state.point) / averaged
        halt = halt_if(count >= self.steps, Status.MAX_STEPS)
        halt = jnp.where(jnp.isfinite(x).all(), halt, halt_if(True))
        return _State(params, inner, point, count, halt)

    def _observe(
        self, form: Sampled, setup: Sampled, state: _State, tol: Array | None
    ) -> tuple[Array, Check]:
        # Noise lifts an average off the bound, where Newton's step would put it back.
        x = state.point
        curvature = jnp.diagonal(form.blocks()[0].hessian(x, False))
        x = jnp.where(curvature * x <= 1.001 * form.gradient(x), 0, x)
        check, ended = quick_check(form, x, tol), state.halt != RUNNING
        return x, check._replace(solved=check.solved & ended, settled=check.solved & ended)


@dataclasses.dataclass(frozen=True)
class _Traced(StochasticGradient):
    """The same, with the programs that an optimiser gave in the place of the optimiser."""

    init: Any = None
    step: Any = None

    def _init(self, form: Sampled, start: Array) -> _State:
        return self.init(form, start)

    def _step(self, form: Sampled, state: _State) -> _State:
        return self.step(form, state)
