"""A primal-dual interior-point method on the linear solves of large problems."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import data_tolerance, epsilon
from jaxcp._base.pytree import select
from jaxcp._base.status import RUNNING
from jaxcp._forms.base import largest
from jaxcp._forms.large import LargeBox
from jaxcp._linalg.krylov import budget, norm
from jaxcp._linalg.pattern import Route
from jaxcp._methods.base import Attempt, Limits, Solver, halt_if
from jaxcp._methods.confirming import ConfirmingSolver
from jaxcp._methods.direct.stages import DirectInteriorPoint
from jaxcp._methods.newton.krylov import Linearisation, shorten
from jaxcp._methods.progress import Progress
from jaxcp._verdict.check import Check
from jaxcp._verdict.estimated import check_provisionally
from jaxcp._xla.target import has_host

_PATIENCE = 12
_FAILED_SOLVE = 2


class _State(NamedTuple):
    point: Array
    z: Array
    f: Array
    gaps: Array
    """Shape (2, n): distances to the lower and upper bounds, kept apart from z for precision."""
    multipliers: Array
    """Their multipliers; zero where there is no bound."""
    has_arrived: Array
    reach: Array
    """How far out this path began, in units of the data."""
    short_steps: Array
    iterations: Array
    progress: Progress
    halt: Array


@dataclasses.dataclass(frozen=True)
class KrylovInteriorPoint(ConfirmingSolver):
    """Mehrotra's predictor and corrector, with the linear solves of `NewtonKrylov`."""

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
        return state.point, Check.of(check.f, check.residual, check.solved & state.has_arrived)

    def _init(self, setup: Linearisation, start: Array) -> _State:
        # A nonlinear f may overflow far from the start.
        reach = 10 * setup.form.size**0.5 if setup.form.is_affine else 0.1
        return self._launch(setup, start, jnp.asarray(reach, start.dtype))

    def _launch(self, setup: Linearisation, start: Array, reach: Array) -> _State:
        form, (lower, upper) = setup.form, setup.form.bounds
        inside = start if form.is_affine else form.interior(start)
        root = jnp.sqrt(setup.at(inside).scale)
        level = jnp.maximum(largest(root * inside), largest(form.evaluate(inside) / root))
        level = reach * jnp.where(level > 0, level, 1)
        margin = jnp.minimum(level / root, (upper - lower) / 2)
        z = form.project(jnp.clip(start, lower + margin, upper - margin))
        bounded = _is_bounded(form)
        gaps = jnp.where(bounded, jnp.maximum(jnp.stack([z - lower, upper - z]), margin[None]), 1)
        multipliers = jnp.where(
            bounded, level * (level / jnp.maximum(gaps, (level / root)[None])), 0
        )
        unknown = Progress.start(jnp.array(jnp.inf, z.dtype))
        f = form.evaluate(z)
        no, zero = jnp.array(False), jnp.int32(0)
        return _State(z, z, f, gaps, multipliers, no, reach, zero, zero, unknown, halt_if(no))

    def _step(self, setup: Linearisation, state: _State) -> _State:
        form, (_, z, f, gaps, multipliers, _, reach, short_steps, spent, progress, _) = (
            setup.form,
            state,
        )
        jacobian, (lower, upper), eps = setup.at(z), form.bounds, epsilon(z.dtype)
        bounded, moving, weights = _is_bounded(form), lower < upper, lax.rsqrt(jacobian.scale)
        pairs = jnp.maximum(bounded.sum(dtype=z.dtype), 1)
        imbalance = jnp.where(moving, f - multipliers[0] + multipliers[1], 0)
        duality = (gaps * multipliers).sum() / pairs
        stiffness = (multipliers / gaps).sum(axis=0) + 8 * eps * jacobian.scale
        system = form.block(jacobian, moving, stiffness)

        def direction(_: Array, last: tuple[Array, ...]) -> tuple[Array, ...]:
            """The step that aims the products at a target, and from it the next target."""
            dz, spent, target = last[2], last[-2], last[-1]
            pull = jnp.where(bounded, target / gaps - multipliers, 0)
            right = jnp.where(moving, pull[0] - pull[1] - imbalance, 0) - system.matrix @ dz
            correction, resolved, _, iterations = system.solve(right, 1e-4)
            dz += correction
            dgaps = jnp.where(bounded, jnp.stack([dz, -dz]), 0)
            dforces = pull - multipliers / gaps * dgaps
            shrink = jnp.where(bounded, jnp.maximum(-dgaps / gaps, -dforces / multipliers), 0)
            length = 1 / jnp.maximum(shrink.max() / 0.995, 1)
            reached = ((gaps + length * dgaps) * (multipliers + length * dforces)).sum() / pairs
            centring = jnp.where(duality > 0, jnp.minimum(reached / duality, 1) ** 3, 0)
            target = centring * duality - length * dgaps * dforces
            return resolved, length, dz, dgaps, dforces, spent + iterations, target

        blank = jnp.zeros_like(gaps)
        first = jnp.array(True), jnp.zeros_like(duality), form.zeros, blank, blank, spent, blank
        resolved, length, dz, dgaps, dforces, spent, _ = lax.fori_loop(0, 2, direction, first)
        merit = norm(weights * imbalance) + jnp.sqrt(duality * pairs)
        aim = form.project(z + length * dz)
        if form.is_affine:
            z, f = aim, form.evaluate(aim)
        else:
            z, f, fraction = shorten(form, jacobian, z, f, aim, length * merit)
            length *= fraction
        gaps, multipliers = gaps + length * dgaps, multipliers + length * dforces
        active = bounded & (gaps * jacobian.scale[None] < multipliers)
        point = jnp.where(active[0], lower, jnp.where(active[1], upper, z))
        arrived = largest(dz) <= data_tolerance(z.dtype) * largest(z)
        progress = progress.update(merit, 0.95)
        idle = progress.idle + jnp.where(resolved | (progress.idle == 0), 0, _FAILED_SOLVE)
        halt = halt_if((idle >= _PATIENCE) | ~(merit < jnp.inf) | (spent > budget(len(z))))
        short_steps = jnp.where(length < 0.05, short_steps + 1, 0)
        progress = progress._replace(idle=idle)
        state = _State(
            point, z, f, gaps, multipliers, arrived, reach, short_steps, spent, progress, halt
        )
        if not form.is_affine:
            return state
        # A path that starts well inside the solution jams, and one that starts outside does not.
        jammed = (short_steps >= 3) & (reach < eps**-0.75)
        further = self._launch(setup, form.starting_point(None), reach * eps**-0.25)
        return select(jammed & (halt == RUNNING), further._replace(iterations=spent), state)


class InteriorStart(KrylovInteriorPoint):
    _hands_over = True


@dataclasses.dataclass(frozen=True)
class SparseInteriorPoint(Solver):
    """Mehrotra's predictor and corrector, for a sparse or matrix-free problem.

    It converges for monotone problems, singular ones included, in a few dozen steps however far a
    free boundary has to move. A stored matrix is factored where that pays, and the method then ends
    on the exact active set or proves that there is no solution. Otherwise it has the linear solves
    of `NewtonKrylov`. Where f is nonlinear, a step is shortened until the linear model holds.
    """

    _accepts = (LargeBox,)

    def _method(self, form: LargeBox) -> Solver:
        if form.is_affine and form.route is Route.FACTOR and has_host():
            return DirectInteriorPoint()
        return KrylovInteriorPoint()

    def _step_cap(self, form: LargeBox) -> int:
        return self._method(form)._step_cap(form)

    def _run(self, form: LargeBox, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        return self._method(form)._run(form, start, limits, before)


def _is_bounded(form: LargeBox) -> Array:
    lower, upper = form.bounds
    return jnp.isfinite(jnp.stack([lower, upper])) & (lower < upper)[None]
