"""Later stages that state a problem in another form, and apply that form's methods."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.pytree import all_finite, select
from jaxcp._base.status import Status
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import Form
from jaxcp._forms.pairs import Pairs
from jaxcp._forms.piecewise import Piecewise
from jaxcp._methods.base import Attempt, Limits, Solver, conclude
from jaxcp._verdict.check import Check, screen
from jaxcp._verdict.estimated import (
    estimate_at,
    screen_estimated,
)


@dataclasses.dataclass(frozen=True)
class _Recast(Solver):
    solver: Solver

    @abc.abstractmethod
    def _recast(self, form: Any) -> Form: ...

    @abc.abstractmethod
    def _recover(self, form: Any, answer: Array, tol: Array | None) -> tuple[Array, Check]:
        """The original form's point for an answer to the other, and its own verdict on that."""

    def _step_cap(self, form: Form) -> int:
        return self.solver._step_cap(jax.eval_shape(self._recast, form))

    def _run(self, form: Form, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        assert before is not None
        other, inner = self._recast(form), Limits(None, limits.max_steps - before.steps, None)
        result = self.solver._run(other, other.starting_point(None), inner, None)
        point, check = self._recover(form, result.point, limits.tol)
        steps = before.steps + result.steps
        halt = jnp.where(result.status == Status.MAX_STEPS, result.status, Status.STALLED)

        attempt = conclude(form, point, check, jnp.array(True), halt, steps, before.history)
        better = all_finite(point) & (check.solved | (check.merit < before.merit))
        attempt = select(better, attempt, before._replace(status=halt, steps=steps))
        if attempt.history is None:
            return attempt
        # The steps in between were taken on another problem, so they repeat the best residual.
        step = jnp.arange(len(attempt.history), dtype=jnp.int32)
        best = jnp.where(step < steps, before.residual, attempt.residual)
        taken = (step > before.steps) & (step <= steps)
        return attempt._replace(history=jnp.where(taken, best, attempt.history))


class ThroughBox(_Recast):
    """Solves the conditions of a form's variational inequality."""

    _accepts = (Pairs,)

    def _recast(self, form: Pairs) -> AffineBox:
        return form.variational().conditions()

    def _recover(self, form: Pairs, answer: Array, tol: Array | None) -> tuple[Array, Check]:
        point = form.tidy(answer[: form.K.shape[1]])
        return point, screen(form, point, tol)


class ThroughPairs(_Recast):
    """Gives each piece unknowns of its own, which lets a search pass the equation's folds."""

    _accepts = (Piecewise,)

    def _recast(self, form: Piecewise) -> Pairs:
        return form.as_pairs()

    def _recover(self, form: Piecewise, answer: Array, tol: Array | None) -> tuple[Array, Check]:
        point = form.starting_point(answer)
        return point, screen_estimated(
            form, point, tol, estimate_at(form, point, form.evaluate(point))
        )
