"""The extragradient method with restarts, for large monotone problems far from symmetry."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import select
from jaxcp._forms.base import largest
from jaxcp._forms.large import OperatorBox
from jaxcp._linalg.krylov import norm
from jaxcp._linalg.operators import MatrixFree, Operator
from jaxcp._methods.approaching import ApproachingSolver
from jaxcp._methods.base import halt_if
from jaxcp._methods.progress import Progress

_ROUND = 64


class _Setup(NamedTuple):
    form: OperatorBox
    lengths: Array
    is_suitable: Array


class _State(NamedTuple):
    point: Array
    """The better of the iterate and the average."""
    iterate: Array
    average: Array
    age: Array
    """Rounds since the last restart."""
    rounds: Array
    reference: Array
    """The residual at the last restart."""
    is_near: Array
    progress: Progress
    halt: Array


@dataclasses.dataclass(frozen=True)
class Extragradient(ApproachingSolver):
    """`y = clip(z - t f(z))`, then `z <- clip(z - t f(y))`, restarted from the average of the y.

    It converges for every monotone problem that has a solution (Korpelevich), however singular,
    and needs nothing but products. Restarts damp the circling that a skew matrix causes, as in
    markets on networks. A step is a round of 64 iterations.
    """

    _accepts = (OperatorBox,)

    def _step_cap(self, form: OperatorBox) -> int:
        return max(100, min(2000, 2 * 10**7 // form.size))

    def _suits(self, matrix: Operator, scale: Array) -> Array:
        return jnp.array(True)

    def _is_worth_checking(self, state: _State) -> Array:
        return state.is_near

    def _setup(self, form: OperatorBox, start: Array) -> _Setup:
        scale = form.M.scale()
        suitable, weights = self._suits(form.M, scale), lax.rsqrt(scale)
        matrix = form.M.scaled(weights, weights)
        square = MatrixFree(lambda x: matrix.transposed_product(matrix @ x), scale)
        size = jnp.sqrt(square.spectral_radius(square.ones, suitable))
        return _Setup(form, 0.85 / (size * scale), suitable)

    def _init(self, setup: _Setup, start: Array) -> _State:
        zero, no = jnp.zeros((), start.dtype), jnp.array(False)
        unknown, halt = zero + jnp.inf, halt_if(~setup.is_suitable)
        return _State(start, start, start, zero, zero, unknown, no, Progress.start(unknown), halt)

    def _step(self, setup: _Setup, state: _State) -> _State:
        form, lengths, _ = setup

        def advance(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            z, total = carry
            y = form.project(z - lengths * form.evaluate(z))
            return form.project(z - lengths * form.evaluate(y)), total + (y - state.average)

        def projected_step(z: Array) -> tuple[Array, Array]:
            residual = form.natural_residual(z, lengths * form.evaluate(z))
            return form.project(z - residual), norm(residual * lax.rsqrt(lengths))

        z, total = lax.fori_loop(0, _ROUND, advance, (state.iterate, form.zeros))
        age, rounds = state.age + 1, state.rounds + 1
        average = state.average + total / (_ROUND * age)
        points, sizes = lax.map(projected_step, jnp.stack([z, average]))
        point, size = select(sizes[0] <= sizes[1], (points[0], sizes[0]), (points[1], sizes[1]))
        restart = (size <= 0.2 * state.reference) | (age >= 0.3 * rounds)
        z, average, age, reference = select(
            restart, (point, point, 0 * age, size), (z, average, age, state.reference)
        )
        near = size <= epsilon(z.dtype) ** 0.7 * norm(point * lax.rsqrt(lengths))
        progress = state.progress.update(size, 0.99)
        stuck = (progress.idle >= jnp.where(near, 5, 300)) | ~(largest(point) < jnp.inf)
        return _State(point, z, average, age, rounds, reference, near, progress, halt_if(stuck))


class ExtragradientStart(Extragradient):
    """Skips a symmetric or band matrix, for which other stages are better."""

    def _suits(self, matrix: Operator, scale: Array) -> Array:
        return ~(matrix.is_symmetric(scale) | matrix.is_band())
