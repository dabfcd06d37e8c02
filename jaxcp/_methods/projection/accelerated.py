"""Accelerated projected gradients, for large symmetric problems."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._forms.base import largest
from jaxcp._forms.large import OperatorBox
from jaxcp._linalg.krylov import dot, norm
from jaxcp._linalg.operators import Operator
from jaxcp._linalg.scaling import power_of_two
from jaxcp._linalg.sparse import SparseMatrix
from jaxcp._methods.approaching import ApproachingSolver
from jaxcp._methods.base import Attempt, halt_if
from jaxcp._methods.progress import Progress
from jaxcp._verdict.check import Check, quick_check
from jaxcp._verdict.estimated import EstimatedForm

_ROUND = 48
_NEAR = 0.03  # if z moves by a smaller share between two restarts, Newton's method takes over


class _Setup(NamedTuple):
    form: OperatorBox
    lengths: Array
    """The step length of each unknown."""
    matrix: Any
    """`diag(lengths) M`; None where M has no entries to scale."""
    is_suitable: Array


class _State(NamedTuple):
    point: Array
    velocity: Array
    age: Array
    """Iterations since the momentum was last dropped."""
    anchor: Array
    """The point at that time."""
    is_near: Array
    progress: Progress
    halt: Array


@dataclasses.dataclass(frozen=True)
class AcceleratedProjection(ApproachingSolver):
    """Projected gradient steps with Nesterov's momentum, dropped whenever it points uphill.

    `z <- clip(y - (My + q) / (L diag(M)))` with `y = z + k / (k + 3) (z - z_previous)`. It
    converges if M is symmetric positive semidefinite, in about `sqrt(cond(M))` products for each
    digit (O'Donoghue and Candes), and needs nothing but products. A step is a round of 48 of them.
    """

    _accepts = (OperatorBox,)

    def _step_cap(self, form: OperatorBox) -> int:
        return 2000 + 2 * math.isqrt(form.size)

    def _suits(self, matrix: Operator, scale: Array) -> Array:
        return jnp.array(True)

    def _is_worth_checking(self, state: _State) -> Array:
        return state.is_near

    def _setup(self, form: OperatorBox, start: Array) -> _Setup:
        scale = form.M.scale()
        suitable = self._suits(form.M, scale)
        # The estimate is a little low. The iteration is stable up to 4/3 of the ideal length.
        lengths = 1 / (1.05 * form.M.spectral_radius(scale, suitable) * scale)
        if not isinstance(form.M, SparseMatrix):
            return _Setup(form, lengths, None, suitable)
        matrix = form.M.scaled(lengths, form.M.ones).map(lambda i, j, x: x.astype(jnp.float32))
        return _Setup(form, lengths, matrix, suitable)

    def _init(self, setup: _Setup, start: Array) -> _State:
        zero = jnp.zeros((), start.dtype)
        unknown, halt = Progress.start(zero + jnp.inf), halt_if(~setup.is_suitable)
        return _State(start, jnp.zeros_like(start), zero, start, jnp.array(False), unknown, halt)

    def _step(self, setup: _Setup, state: _State) -> _State:
        form, lengths = setup.form, setup.lengths
        z, velocity = _take_round(setup, state)
        f, eps, age = form.evaluate(z), epsilon(z.dtype), state.age + _ROUND
        restart = dot(f, velocity) >= 0
        residual = form.natural_residual(z, lengths * f)
        progress = state.progress.update(norm(residual * lax.rsqrt(lengths)), 0.99)
        near = largest(residual) <= eps**0.75 * largest(z)
        stuck = progress.idle >= jnp.where(near, 3, 50 + math.isqrt(len(z)) // 8)
        stuck |= ~(largest(z) < jnp.inf)
        age, anchor = jnp.where(restart, 0, age), jnp.where(restart, z, state.anchor)
        return _State(z, velocity, age, anchor, near, progress, halt_if(stuck))


def _take_round(setup: _Setup, state: _State) -> tuple[Array, Array]:
    """The point and its velocity after a round.

    The round works on the displacement. Single precision is enough for that whatever the dtype,
    halves the memory traffic, and loses no move that is small beside z.
    """
    form, lengths, matrix, _ = setup
    z, (lower, upper) = state.point, form.bounds
    dtype = z.dtype if matrix is None else matrix.dtype
    product = (lambda x: lengths * (form.M @ x)) if matrix is None else matrix.__matmul__
    gradient = lengths * form.evaluate(z)
    unit = power_of_two(
        largest(jnp.abs(form.natural_residual(z, gradient)) + jnp.abs(state.velocity))
    )
    gradient, least, most, velocity = lax.optimization_barrier(
        [(each / unit).astype(dtype) for each in (gradient, lower - z, upper - z, state.velocity)]
    )

    def advance(move: Array, previous: Array, age: Array) -> Array:
        y = move + age / (age + 3) * (move - previous)
        move = jnp.maximum(y - gradient - product(y), least)
        return move if form.upper is None else jnp.minimum(move, most)

    # Taking two at a time lets the two vectors keep their buffers.
    def advance_twice(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        move, previous, age = carry
        previous = advance(move, previous, age)
        return advance(previous, move, age + 1), previous, age + 2

    start = jnp.zeros_like(gradient), -velocity, state.age.astype(dtype)
    move, previous, _ = lax.fori_loop(0, _ROUND // 2, advance_twice, start)
    moved = form.project(z + unit * move.astype(z.dtype))
    point = jnp.where(move <= least, lower, jnp.where(move >= most, upper, moved))
    return point, unit * (move - previous).astype(z.dtype)


class AcceleratedStart(AcceleratedProjection):
    """Finds the active set of a symmetric problem that has no direct solve, and skips any other."""

    def _suits(self, matrix: Operator, scale: Array) -> Array:
        return matrix.is_symmetric(scale) & ~matrix.is_band()

    def _step(self, setup: _Setup, state: _State) -> _State:
        new = super()._step(setup, state)
        has_slowed = largest(new.point - state.anchor) <= _NEAR * largest(new.point)
        is_near = new.is_near | ((new.age == 0) & has_slowed)
        return new._replace(is_near=is_near, halt=jnp.where(is_near, halt_if(True), new.halt))

    def _observe(
        self, form: EstimatedForm, setup: _Setup, state: _State, tol: Array | None
    ) -> tuple[Array, Check]:
        # On a fine grid, a point near the solution may have a larger residual than the start.
        check = quick_check(form, state.point, tol)
        return state.point, check._replace(merit=jnp.where(state.is_near, 0, check.merit))

    def _finish(self, form: OperatorBox, setup: _Setup, state: _State, attempt: Attempt) -> Attempt:
        return attempt._replace(merit=attempt.residual)
