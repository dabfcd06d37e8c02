"""Semismooth Newton's method on the Fischer-Burmeister residual."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.ncp import box_fischer_burmeister
from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import finite_or_zero
from jaxcp._base.status import Status
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import largest
from jaxcp._forms.box import Box
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._linalg.dense import diagonal_matrix, factor, matmul, matvec
from jaxcp._linalg.scaling import equilibrate, power_of_two
from jaxcp._methods.base import Attempt, IterativeSolver, halt_if
from jaxcp._methods.progress import Progress
from jaxcp._verdict.check import Check
from jaxcp._verdict.nonlinear import check_linearised, is_local_minimum

_MEMORY = 4  # a step must beat the worst of this many recent merits
_PATIENCE = 12
_TRIALS = 14


class Model(NamedTuple):
    """The problem that Newton's method is working on: f in balanced units, plus a proximal term."""

    rows: Array
    columns: Array
    centre: Array
    weight: Array

    def f(self, z: Array, f: Array) -> Array:
        return self.rows * f + self.weight * (z - self.centre) / self.columns

    def residual(self, form: Box, z: Array, f: Array) -> tuple[Array, Array, Array]:
        """The Fischer-Burmeister residual, and its slopes in the balanced z and f."""
        lower, upper = ((bound - z) / self.columns for bound in form.bounds)
        zeros, ones = jnp.zeros_like(z), jnp.ones_like(z)
        value, slopes = jax.linearize(
            lambda x, y: box_fischer_burmeister(x, y, lower, upper), zeros, self.f(z, f)
        )
        return value, slopes(ones, zeros), slopes(zeros, ones)

    def merit(self, form: Box, z: Array, f: Array) -> Array:
        lower, upper = ((bound - z) / self.columns for bound in form.bounds)
        value = box_fischer_burmeister(jnp.zeros_like(z), self.f(z, f), lower, upper)
        return jnp.where(jnp.isfinite(f).all(), jnp.sqrt((value * value).sum()), jnp.inf)


class Setup(NamedTuple):
    form: Box
    start: Array
    at_start: Array

    @classmethod
    def of(cls, form: Box, start: Array) -> "Setup":
        return cls(form, start, form.evaluate(start))

    def observe(self, state: "NewtonState", tol: Array | None) -> tuple[Array, Check]:
        z, f, jacobian, *_ = state
        return z, check_linearised(self.form, z, f, jacobian, self.at_start, tol)


class NewtonState(NamedTuple):
    point: Array
    f: Array
    jacobian: Array
    model: Model
    merits: Array
    """The latest first."""
    damped: Array
    """Whether Newton's direction just failed, so that the next step is a least-squares one."""
    progress: Progress
    halt: Array


@dataclasses.dataclass(frozen=True)
class SemismoothNewton(IterativeSolver):
    """Newton's method on the Fischer-Burmeister residual, kept inside the bounds.

    Each step solves `(Da + Db J) d = -phi` in balanced units, and searches along the projection of
    d with a non-monotone rule. Where that fails, a Levenberg-Marquardt step follows. It converges
    quadratically near a regular solution, and from any start if f is strongly monotone (De Luca,
    Facchinei and Kanzow). Otherwise it can end at a local minimum, with the status STATIONARY.
    """

    _accepts = (AffineBox, NonlinearBox)

    def _step_cap(self, form: Box) -> int:
        return 100

    def _setup(self, form: Box, start: Array) -> Setup:
        return Setup.of(form, start)

    def _init(self, setup: Setup, start: Array) -> NewtonState:
        return begin(setup.form, start, 0.0)

    def _step(self, setup: Setup, state: NewtonState) -> NewtonState:
        return newton_step(setup.form, state)

    def _observe(
        self, form: Box, setup: Setup, state: NewtonState, tol: Array | None
    ) -> tuple[Array, Check]:
        return setup.observe(state, tol)

    def _finish(self, form: Box, setup: Setup, state: NewtonState, attempt: Attempt) -> Attempt:
        residual, matrix = _newton_system(form, state)
        is_minimum = is_local_minimum(form, state.point, residual, matvec(matrix.T, residual))
        is_minimum &= attempt.status == Status.STALLED
        return attempt._replace(status=jnp.where(is_minimum, Status.STATIONARY, attempt.status))


def begin(form: Box, z: Array, weight: Array | float) -> NewtonState:
    """A state at z, with units chosen there."""
    f, jacobian = form.evaluate(z), finite_or_zero(form.jacobian(z))
    # On a bound, the slope of a root is all but infinite and says nothing of the units.
    nearby = finite_or_zero(form.jacobian(form.interior(z)))
    rows, columns = equilibrate(nearby)
    level = power_of_two(largest(jnp.where(jnp.equal(*form.bounds), 0, finite_or_zero(rows * f))))
    model = Model(rows / level, columns * level, z, jnp.asarray(weight, z.dtype))
    merit = model.merit(form, z, f)
    merits, halt = jnp.full(_MEMORY, merit), halt_if(~jnp.isfinite(merit))
    return NewtonState(z, f, jacobian, model, merits, jnp.array(False), Progress.start(merit), halt)


def newton_step(form: Box, state: NewtonState, radius: Array | None = None) -> NewtonState:
    """A finite `radius` bounds each unknown's relative change, and makes the search monotone."""
    model, z, merit = state.model, state.point, state.merits[0]
    direction, slope = _direction(form, state)
    is_monotone = state.damped
    if radius is not None:
        length = largest(direction / (jnp.abs(z) / model.columns + 0.01))
        share = jnp.where(length > radius, radius / length, 1)
        direction, slope = share * direction, share * slope
        is_monotone |= radius < jnp.inf
    reference = jnp.where(is_monotone, merit, state.merits.max())
    trial, f, reached = _search(form, state, model.columns * direction, reference, slope)
    moved = jnp.isfinite(reached)
    z, f = jnp.where(moved, trial, z), jnp.where(moved, f, state.f)
    merits = jnp.concatenate([jnp.where(moved, reached, merit)[None], state.merits[:-1]])
    progress = state.progress.update(merits[0], 0.98)
    if radius is not None:
        progress = progress._replace(idle=jnp.where(moved & (share < 1), 0, progress.idle))
    stuck = (~moved & state.damped) | (progress.idle >= _PATIENCE)
    damped = ~moved | (progress.idle >= _PATIENCE // 2)
    jacobian = finite_or_zero(form.jacobian(z))
    return NewtonState(z, f, jacobian, model, merits, damped & ~stuck, progress, halt_if(stuck))


def _newton_system(form: Box, state: NewtonState) -> tuple[Array, Array]:
    """The residual and its Jacobian in balanced units, regularised away from a solution."""
    model = state.model
    residual, by_z, by_f = model.residual(form, state.point, state.f)
    regular = model.weight + epsilon(residual.dtype) ** 0.5 * jnp.minimum(state.merits[0], 1)
    matrix = (by_f * model.rows)[:, None] * state.jacobian * model.columns[None, :]
    return residual, matrix + diagonal_matrix(by_z + by_f * regular)


def _direction(form: Box, state: NewtonState) -> tuple[Array, Array]:
    """A step in balanced units, and the rate at which the merit should fall along it."""
    z, merit, (lower, upper) = state.point, state.merits[0], form.bounds
    residual, matrix = _newton_system(form, state)
    gradient = matvec(matrix.T, residual)
    blocked = ((z <= lower) & (gradient >= 0)) | ((z >= upper) & (gradient <= 0))

    def least_squares() -> tuple[Array, Array]:
        columns = jnp.where(blocked[None, :], 0, matrix)
        damping = 0.01 * jnp.minimum(merit, 1) + 10 * epsilon(z.dtype)
        normal = matmul(columns.T, columns) + diagonal_matrix(jnp.full_like(z, damping))
        return normal, jnp.where(blocked, 0, gradient)

    system, right = lax.cond(state.damped, least_squares, lambda: (matrix, residual))
    direction = -factor(system).solve(right)
    return direction, jnp.minimum((gradient * direction).sum() / merit, 0)


def _search(
    form: Box, state: NewtonState, step: Array, reference: Array, slope: Array
) -> tuple[Array, Array, Array]:
    """The accepted point, f there, and its merit, which is infinite if none was accepted."""
    model, z = state.model, state.point
    lower, upper = form.bounds
    usable, step = jnp.isfinite(step).all(), finite_or_zero(step)
    # Unknowns that the full step leaves a negligible way from a bound are put on it exactly.
    snapped = form.snap(z + step, model.f(z, state.f), 1e-3 * model.columns)

    def attempt(search: tuple[Array, ...]) -> tuple[Array, ...]:
        _, _, _, trials, length, margin = search
        trial = jnp.where(trials == 0, snapped, z + length * step)
        least = jnp.where(jnp.isfinite(lower), lower + margin * (z - lower), lower)
        most = jnp.where(jnp.isfinite(upper), upper - margin * (upper - z), upper)
        trial = form.project(jnp.clip(trial, least, most))
        f = form.evaluate(trial)
        merit = model.merit(form, trial, f)
        accepted = (merit <= reference + 1e-4 * length * slope) & (trial != z).any()
        # Where f is undefined, first keep off the bounds, and only then shorten the step.
        retreat = ~jnp.isfinite(merit) & (margin == 0)
        shorter = jnp.where(retreat, length, jnp.where(trials < 4, length / 2, length / 5))
        margin = jnp.where(retreat, 0.1, margin)
        return trial, f, jnp.where(accepted, merit, jnp.inf), trials + 1, shorter, margin

    one = jnp.ones((), z.dtype)
    start: tuple[Array, ...] = z, state.f, jnp.inf * one, jnp.int32(0), one, 0 * one
    end = lax.while_loop(lambda s: usable & jnp.isinf(s[2]) & (s[3] < _TRIALS), attempt, start)
    return end[0], end[1], end[2]
