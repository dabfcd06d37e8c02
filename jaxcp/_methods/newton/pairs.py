"""Newton's method on the natural residual of complementary rows."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._forms.base import largest
from jaxcp._forms.pairs import Pairs
from jaxcp._linalg.least_squares import refined_least_squares
from jaxcp._linalg.scaling import own_units
from jaxcp._methods.base import IterativeSolver, halt_if
from jaxcp._methods.progress import Progress
from jaxcp._verdict.check import Check, quick_check

_PATIENCE = 4


class _State(NamedTuple):
    point: Array
    progress: Progress
    halt: Array


@dataclasses.dataclass(frozen=True)
class PairsNewton(IterativeSolver):
    """Put at zero the equations, the smaller member of each pair and the violated inequalities.

    From near a solution one step arrives. Nothing is damped, so it also
    crosses the long flat valley between nearly dependent rows, in which a descent stalls.

    Attributes:
        fits_multipliers: Whether the start may be the user's, which comes without them.
    """

    fits_multipliers: bool = False

    _accepts = (Pairs,)
    _resumes = True

    def _step_cap(self, form: Pairs) -> int:
        return 20

    def _init(self, form: Pairs, start: Array) -> _State:
        if self.fits_multipliers:
            start = form.starting_point(start[: form.primal])
        return _State(start, Progress.start(jnp.array(jnp.inf, start.dtype)), halt_if(False))

    def _observe(
        self, form: Pairs, setup: Pairs, state: _State, tol: Array | None
    ) -> tuple[Array, Check]:
        point = form.tidy(state.point)
        return point, quick_check(form, point, tol)

    def _step(self, form: Pairs, state: _State) -> _State:
        rows = form.split(form.units.rows * form.values(state.point))
        A, B, C, E = form.split(form.units.balance(form.K))
        paired = jnp.where((rows.first <= rows.second)[:, None], A, B)
        jacobian = jnp.concatenate([paired, jnp.where(rows.inequalities[:, None] < 0, C, 0), E])
        weights, sizes = own_units(jacobian, state.point / form.units.columns)
        scaled = weights[:, None] * jacobian * sizes[None, :]
        step = sizes * refined_least_squares(scaled, -weights * rows.misfit())
        point = state.point + form.units.columns * step
        progress = state.progress.update(largest(form.misfit(form.units.rows * form.values(point))))
        return _State(point, progress, halt_if(progress.idle >= _PATIENCE))
