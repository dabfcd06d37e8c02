"""A primal-dual interior-point method on the linear solves of large problems."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import data_tolerance, epsilon
from jaxcp._base.pytree import select
from jaxcp._base.status import RUNNING
from jaxcp._forms.base import largest
from jaxcp._forms.large import LargeBox
from jaxcp._linalg.krylov import budget, norm
from jaxcp._linalg.systems import Solved
from jaxcp._methods.approaching import ApproachingSolver
from jaxcp._methods.base import halt_if
from jaxcp._methods.interior.step import (
    Iterate,
    PaddedBounds,
    centred,
    mehrotra_step,
    residuals,
    rounded,
)
from jaxcp._methods.newton.krylov import Linearisation, advance, after_linear_solve
from jaxcp._methods.progress import Progress
from jaxcp._verdict.check import Check
from jaxcp._verdict.estimated import check_provisionally

_PATIENCE = 12
_FAILED_SOLVE = 2


class _State(NamedTuple):
    point: Array
    iterate: Iterate
    f: Array
    """At the iterate."""
    has_converged: Array
    reach: Array
    """How far out this path began, in units of the data."""
    short_steps: Array
    iterations: Array
    progress: Progress
    halt: Array


@dataclasses.dataclass(frozen=True)
class SparseInteriorPoint(ApproachingSolver):
    """Mehrotra's predictor and corrector, for a sparse or matrix-free problem.

    It converges for monotone problems, singular ones included, in a few dozen steps however far a
    free boundary has to move. It has the linear solves of `NewtonKrylov`, except that a matrix that
    is best factored goes to `DirectInteriorPoint`. Where f is nonlinear, a step is shortened until
    the linear model holds.
    """

    _accepts = (LargeBox,)

    def _step_cap(self, form: LargeBox) -> int:
        return 100

    def _setup(self, form: LargeBox, start: Array) -> Linearisation:
        return Linearisation.of(form)

    def _observe(
        self, form: Any, setup: Linearisation, state: _State, tol: Array | None
    ) -> tuple[Array, Check]:
        check = check_provisionally(form, state.point, tol)
        if tol is not None:
            return state.point, check
        return state.point, Check.of(check.f, check.residual, check.solved & state.has_converged)

    def _init(self, setup: Linearisation, start: Array) -> _State:
        # A nonlinear f may overflow far from the start.
        reach = 10 * setup.form.size**0.5 if setup.form.is_affine else 0.1
        return _start(setup, start, jnp.asarray(reach, start.dtype))

    def _step(self, setup: Linearisation, state: _State) -> _State:
        form, (_, iterate, f, _, reach, short_steps, spent, progress, _) = setup.form, state
        z, moving, eps = iterate.z, jnp.less(*form.bounds), epsilon(f.dtype)
        jacobian = setup.at(z)

        def factor(stiffness: Array) -> Callable[[Array, Array], Solved]:
            system = form.block(jacobian, moving, stiffness + 8 * eps * jacobian.scale)

            def solve(right: Array, guess: Array) -> Solved:
                found = system.solve(jnp.where(moving, right, 0) - system.matrix @ guess, 1e-4)
                return found._replace(x=guess + found.x)

            return solve

        step = mehrotra_step(PaddedBounds.of(form), factor, iterate, f)
        imbalance, products = residuals(form, iterate, f)
        merit = norm(lax.rsqrt(jacobian.scale) * imbalance) + jnp.sqrt(products.sum())
        has_converged = largest(step.direction.z) <= data_tolerance(z.dtype) * largest(z)
        aim = form.project(step.taken_from(iterate).z)
        z, f, fraction = advance(form, jacobian, z, f, aim, step.length * merit)
        step = step._replace(length=fraction * step.length)
        iterate, spent = step.taken_from(iterate)._replace(z=z), spent + step.iterations
        progress = after_linear_solve(progress.update(merit, 0.95), step.is_resolved, _FAILED_SOLVE)
        halt = halt_if((progress.idle >= _PATIENCE) | ~(merit < jnp.inf) | (spent > budget(len(z))))
        short_steps = jnp.where(step.length < 0.05, short_steps + 1, 0)
        point = rounded(form, iterate, jacobian.scale)
        state = _State(point, iterate, f, has_converged, reach, short_steps, spent, progress, halt)
        if not form.is_affine:
            return state
        # A start far smaller than the solution allows only tiny steps.
        again = (short_steps >= 3) & (reach < eps**-0.75) & (halt == RUNNING)
        further = _start(setup, form.starting_point(None), reach * eps**-0.25)
        return select(again, further._replace(iterations=spent), state)


def _start(setup: Linearisation, near: Array, reach: Array) -> _State:
    form = setup.form
    inside = near if form.is_affine else form.interior(near)
    root = jnp.sqrt(setup.at(inside).scale)
    level = jnp.maximum(largest(root * inside), largest(form.evaluate(inside) / root))
    level = reach * jnp.where(level > 0, level, 1)
    iterate = centred(form, near, level / root, level * level)
    z, no, zero = iterate.z, jnp.array(False), jnp.int32(0)
    unknown = Progress.start(jnp.array(jnp.inf, z.dtype))
    return _State(z, iterate, form.evaluate(z), no, reach, zero, zero, unknown, halt_if(no))
