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
class MinimumMapNewton(IterativeSolver):
    """Newton's method on the natural residual, for the four classes with rectangular matrices.

    A step puts at zero the equations, the smaller member of each pair and the violated
    inequalities, by least squares. From near a solution one step arrives, and from elsewhere it may
    cycle. Nothing is damped, so it crosses the flat valley between nearly dependent rows, in which
    a descent stalls.
    """

    _accepts = (Pairs,)
    _resumes = True

    def _step_cap(self, form: Pairs) -> int:
        return 20

    def _init(self, form: Pairs, start: Array) -> _State:
        if len(start) > form.primal:  # a user's start comes without multipliers
            fitted = form.starting_point(start[: form.primal])
            start = jnp.where(_residual(form, fitted) < _residual(form, start), fitted, start)
        return _State(start, Progress.start(jnp.array(jnp.inf, start.dtype)), halt_if(False))

    def _observe(
        self, form: Pairs, setup: Pairs, state: _State, tol: Array | None
    ) -> tuple[Array, Check]:
        point = form.snap_to_zero(state.point)
        return point, quick_check(form, point, tol)

    def _step(self, form: Pairs, state: _State) -> _State:
        rows = form.split(form.units.rows * form.values(state.point))
        A, B, C, E = form.split(form.units.balance(form.K))
        paired = jnp.where((rows.first <= rows.second)[:, None], A, B)
        jacobian = jnp.concatenate([paired, jnp.where(rows.inequalities[:, None] < 0, C, 0), E])
        weights, sizes = own_units(jacobian, state.point / form.units.columns)
        scaled = weights[:, None] * jacobian * sizes[None, :]
        step = sizes * refined_least_squares(scaled, -weights * rows.natural_residual())
        point = state.point + form.units.columns * step
        progress = state.progress.update(_residual(form, point))
        return _State(point, progress, halt_if(progress.idle >= _PATIENCE))


def _residual(form: Pairs, point: Array) -> Array:
    return largest(form.natural_residual(form.units.rows * form.values(point)))
