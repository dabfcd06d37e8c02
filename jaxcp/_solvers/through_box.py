"""A stage that hands a rectangular problem to a box solver, and the default that uses it."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._forms.affine import AffineBox
from jaxcp._forms.pairs import Pairs
from jaxcp._pytree import all_finite, select
from jaxcp._solvers.base import Attempt, Limits, Solver, conclude
from jaxcp._solvers.emptiness import Emptiness
from jaxcp._solvers.interior_point import InteriorPoint
from jaxcp._solvers.lemke import Lemke
from jaxcp._solvers.levenberg_marquardt import LevenbergMarquardt
from jaxcp._status import Status


@dataclasses.dataclass(frozen=True)
class ThroughBox(Solver):
    """A later stage that applies `solver` to the conditions of a form's variational inequality."""

    solver: Solver

    _accepts = (Pairs,)

    def _step_cap(self, form: Pairs) -> int:
        return self.solver._step_cap(jax.eval_shape(_box, form))

    def _run(self, form: Pairs, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        assert before is not None
        box, inner = _box(form), Limits(None, limits.max_steps - before.steps, None)
        result = self.solver._run(box, box.starting_point(None), inner, None)
        point, steps = form.tidy(result.point[: len(start)]), before.steps + result.steps
        check = form.check(point, limits.tol)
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


def _box(form: Pairs) -> AffineBox:
    return form.variational().conditions()


def pairs_stages(*, is_variational: bool) -> tuple[Solver, ...]:
    """Monotone pairs have a convex gap, whose zero the interior-point method finds. For a
    variational inequality the box problem is exact, so pivoting can solve it."""
    return (
        LevenbergMarquardt(restarts=0),
        Emptiness(),
        ThroughBox(Lemke() if is_variational else InteriorPoint()),
        LevenbergMarquardt(restarts=64),
    )
