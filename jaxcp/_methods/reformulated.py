"""Stages that state a problem in another form, solve that, and judge the answer on the original."""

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
from jaxcp._forms.program import Program, VariationalPairs
from jaxcp._methods.base import Attempt, Limits, Solver, conclude
from jaxcp._verdict.check import Check, quick_check
from jaxcp._verdict.estimated import check_estimated, estimate_at


def bridged(history: Array | None, since: Array | int, old: Array, attempt: Attempt) -> Attempt:
    """The steps after `since` were taken on another problem, so they repeat the `old` residual."""
    if history is None:
        return attempt
    step = jnp.arange(len(history), dtype=jnp.int32)
    residuals = jnp.where(step < attempt.steps, old, attempt.residual)
    taken = (step > since) & (step <= attempt.steps)
    return attempt._replace(history=jnp.where(taken, residuals, history))


@dataclasses.dataclass(frozen=True)
class _Reformulated(Solver):
    solver: Solver

    @abc.abstractmethod
    def _reformulate(self, form: Any) -> Form: ...

    @abc.abstractmethod
    def _recover(self, form: Any, answer: Array, tol: Array | None) -> tuple[Array, Check]:
        """The original form's point for an answer to the other, and its own verdict on that."""

    @abc.abstractmethod
    def _certificate(self, form: Any, proof: Array) -> tuple[Array, Array | bool]:
        """The original form's proof from that of the other, and whether it is one."""

    def _step_cap(self, form: Form) -> int:
        return self.solver._step_cap(
            jax.eval_shape(lambda form: self._reformulate(form.assemble()), form)
        )

    def _run(self, form: Form, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        assert before is not None
        other = self._reformulate(form)
        inner = limits._replace(tol=None, max_steps=limits.max_steps - before.steps, history=None)
        result = self.solver._run(other, other.starting_point(None), inner, None)
        point, check = self._recover(form, result.point, limits.tol)
        assert result.certificate is not None
        certificate, is_proof = self._certificate(form, result.certificate)
        refuted = (result.status == Status.INFEASIBLE) & is_proof
        stands = refuted | (result.status == Status.MAX_STEPS)
        halt, steps = jnp.where(stands, result.status, Status.STALLED), before.steps + result.steps

        attempt = conclude(form, point, check, jnp.array(True), halt, steps, before.history)
        attempt = select(all_finite(point), attempt, before._replace(status=halt, steps=steps))
        attempt = attempt._replace(certificate=jnp.where(refuted, certificate, 0))
        return bridged(before.history, before.steps, before.residual, attempt)


class ThroughBox(_Reformulated):
    """Solves the conditions of a form's variational inequality."""

    _accepts = (Pairs,)

    def _reformulate(self, form: Pairs) -> AffineBox:
        return Program.of(form).as_box()

    def _recover(self, form: Pairs, answer: Array, tol: Array | None) -> tuple[Array, Check]:
        point = form.tidy(answer[: form.K.shape[1]])
        return point, quick_check(form, point, tol)

    def _certificate(self, form: Pairs, proof: Array) -> tuple[Array, bool]:
        is_exact = isinstance(form, VariationalPairs)
        return proof if is_exact else form.blank_certificate(), is_exact


class ThroughPairs(_Reformulated):
    """Gives each piece unknowns of its own, which lets a search pass the equation's folds."""

    _accepts = (Piecewise,)

    def _reformulate(self, form: Piecewise) -> Pairs:
        return form.as_pairs()

    def _recover(self, form: Piecewise, answer: Array, tol: Array | None) -> tuple[Array, Check]:
        point = form.starting_point(answer)
        return point, check_estimated(
            form, point, tol, estimate_at(form, point, form.evaluate(point))
        )

    def _certificate(self, form: Piecewise, proof: Array) -> tuple[Array, bool]:
        return proof[-len(form.q) :], True
