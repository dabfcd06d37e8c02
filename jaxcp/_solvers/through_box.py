"""Stages that hand a rectangular problem to a box solver, and the default policy that uses them."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._forms.affine import AffineBox
from jaxcp._forms.pairs import Pairs
from jaxcp._pytree import all_finite, select
from jaxcp._solvers.base import Attempt, Limits, Solver, conclude
from jaxcp._solvers.interior_point import InteriorPoint
from jaxcp._solvers.lemke import Lemke
from jaxcp._solvers.levenberg_marquardt import LevenbergMarquardt
from jaxcp._status import Status

_RESTARTS = 64


@dataclasses.dataclass(frozen=True)
class ThroughBox(Solver):
    """A later stage that applies `solver` to the conditions of the form's variational inequality.

    With `signs_only` the operator is dropped, and the one question is whether the set is empty.
    """

    solver: Solver
    signs_only: bool = False

    _accepts = (Pairs,)

    def _box(self, form: Pairs) -> AffineBox:
        problem = form.variational()
        return (problem.without_operator() if self.signs_only else problem).conditions()

    def _step_cap(self, form: Pairs) -> int:
        return self.solver._step_cap(jax.eval_shape(self._box, form))

    def _run(self, form: Pairs, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        assert before is not None
        box = self._box(form)
        inner = limits._replace(tol=None, max_steps=limits.max_steps - before.steps, history=None)
        result = self.solver._run(box, box.starting_point(None), inner, None)
        point = form.tidy(result.point[: len(start)])
        check = form.check(point, limits.tol)
        proven = (result.status == Status.INFEASIBLE) & ~check.solved
        gave_up = jnp.where(result.status == Status.MAX_STEPS, result.status, Status.STALLED)
        halt, steps = jnp.where(proven, result.status, gave_up), before.steps + result.steps

        attempt = conclude(form, point, check, jnp.array(True), halt, steps, before.history)
        better = all_finite(point) & (check.solved | (check.merit < before.merit))
        attempt = select(better, attempt, before._replace(status=attempt.status, steps=steps))
        history = attempt.history
        if history is not None:  # the steps in between were taken on another problem
            step = jnp.arange(len(history), dtype=jnp.int32)
            taken = jnp.where(step < steps, before.residual, attempt.residual)
            history = jnp.where((step > before.steps) & (step <= steps), taken, history)
        assert result.certificate is not None
        certificate = jnp.where(proven, form.certificate_from(result.certificate), 0)
        return attempt._replace(history=history, certificate=certificate)


def emptiness_stage() -> Solver:
    return ThroughBox(Lemke(restarts=0), signs_only=True)


def pairs_stages() -> tuple[Solver, ...]:
    """Monotone pairs have a convex gap, whose zero the interior-point method finds."""
    first, last = LevenbergMarquardt(restarts=0), LevenbergMarquardt(restarts=_RESTARTS)
    return first, ThroughBox(InteriorPoint()), emptiness_stage(), last


def variational_stages() -> tuple[Solver, ...]:
    """Here the box problem is exact, so pivoting can solve it as well as refute it."""
    first, interior, _, last = pairs_stages()
    return first, interior, ThroughBox(Lemke()), last
