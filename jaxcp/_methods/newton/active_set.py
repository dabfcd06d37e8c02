"""The primal-dual active-set method, which also polishes the answers of other methods."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._forms.affine import AffineBox, Balanced
from jaxcp._forms.base import largest
from jaxcp._linalg.block import masked
from jaxcp._linalg.dense import diagonal_matrix, factor
from jaxcp._linalg.scaling import own_units
from jaxcp._methods.balanced import BalancedSolver
from jaxcp._methods.base import halt_if
from jaxcp._methods.newton.guess import ActiveBounds
from jaxcp._methods.progress import Progress

_REFINEMENTS = 4
_PATIENCE = 5


class _State(NamedTuple):
    point: Array
    unclipped: Array
    progress: Progress
    halt: Array


@dataclasses.dataclass(frozen=True)
class ActiveSet(BalancedSolver):
    """Guess which unknowns are on their bounds, solve for the rest, and guess again.

    This is Newton's method on the natural residual (Hintermueller, Ito and Kunisch). It converges
    from any start for an M-matrix, and in a step or two from near a solution of any problem. A
    small proximal term, removed by refinement, carries it through singular blocks.
    """

    _resumes = True

    def _step_cap(self, form: AffineBox) -> int:
        return 50

    def _init(self, setup: Balanced, start: Array) -> _State:
        z = start / setup.columns
        return _State(z, z, Progress.start(jnp.array(jnp.inf, z.dtype)), halt_if(False))

    def _step(self, setup: Balanced, state: _State) -> _State:
        form, z = setup.form, state.unclipped
        active = ActiveBounds.guess(z, form.evaluate(z), *form.bounds)
        free = active.free
        proximal = jnp.where(free, epsilon(z.dtype) ** 0.75, jnp.ones_like(z))
        block = masked(form.M, free)
        rows, columns = own_units(block, z)
        factors = factor(rows[:, None] * block * columns[None, :] + diagonal_matrix(proximal))

        def refine(_: Array, z: Array) -> Array:
            step = columns * factors.solve(jnp.where(free, rows * form.evaluate(z), 0))
            return z - jnp.where(free, step, 0)

        z = lax.fori_loop(0, _REFINEMENTS, refine, active.hold(z, *form.bounds))
        progress = state.progress.update(largest(form.natural_residual(z, form.evaluate(z))))
        return _State(form.project(z), z, progress, halt_if(progress.idle >= _PATIENCE))
