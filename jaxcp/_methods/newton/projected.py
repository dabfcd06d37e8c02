"""Newton's method on the natural residual: the first attempt on nonlinear problems."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import epsilon, relative_tolerance
from jaxcp._base.pytree import select
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.box import Box
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._linalg.dense import SMALL, diagonal, factor, is_small, magnitude_matvec
from jaxcp._linalg.lanes import solve_in_lanes
from jaxcp._methods.newton.guess import ActiveBounds
from jaxcp._methods.terminating import TerminatingSolver

_TILE = 4000  # Jacobian entries that a CPU takes together; XLA hands more to a thread pool
_SHORTEST = 1 / 30


class _State(NamedTuple):
    z: Array
    f: Array
    length: Array
    may_reach_bound: Array
    """The unknowns that are on a bound, or that the last step aimed at one."""
    going: Array


@dataclasses.dataclass(frozen=True)
class ProjectedNewton(TerminatingSolver):
    """Send to its bound each unknown that f pushes there, and take a Newton step for the rest.

    This is Newton's method on the natural residual, with each row in the units of its Jacobian.
    A step that does not lower that residual is shortened. It converges quadratically near a regular
    solution, costs little, and gives up early: far from one, `SemismoothNewton` is more reliable.
    """

    _accepts = (AffineBox, NonlinearBox)

    def _step_cap(self, form: Box) -> int:
        return 30

    def _lanes(self, form: Box) -> int:
        n = len(form.zeros)
        return min(128, _TILE // max(n * n, 1)) if n <= SMALL else 1

    def _init(self, form: Box, start: Array, f: Array, warm: bool) -> _State:
        on_bound = ~form.is_free(start)
        return _State(start, f, jnp.ones((), f.dtype), on_bound, jnp.isfinite(f).all())

    def _step(self, form: Box, state: _State) -> _State:
        z, f, length, may_reach_bound, _ = state
        jacobian, eps = form.jacobian(z), epsilon(z.dtype)
        weights = 1 / magnitude_matvec(jacobian, jnp.ones_like(z))
        weights = jnp.where((weights > 0) & (weights < jnp.inf), weights, 1)
        residual = form.natural_residual(z, weights * f)
        active = ActiveBounds.guess(z, weights * f, *form.bounds)
        identity = jnp.eye(len(z), dtype=z.dtype)
        matrix = jnp.where(active.free[:, None], weights[:, None] * jacobian, identity)
        step = (
            solve_in_lanes(matrix, residual) if is_small(len(z)) else factor(matrix).solve(residual)
        )

        aim = form.project(z - length * step)
        aim = jnp.where(length == 1, active.hold(aim, *form.bounds), aim)
        # Stop short of a bound the first time, since f may be singular there.
        trial = jnp.where(form.is_free(aim) | may_reach_bound, aim, aim + (z - aim) / 10)
        trial = jnp.where(jnp.isfinite(trial), trial, z)
        new_f = form.evaluate(trial)
        new_residual = form.natural_residual(trial, weights * new_f)
        better = jnp.isfinite(new_f).all() & (_norm(new_residual) < _norm(residual))

        allowed = relative_tolerance(z.dtype) / 4 * jnp.abs(diagonal(jacobian) * trial)
        converged = (form.violation(trial, new_f) <= allowed).all()
        negligible = ~(_norm(step) > jnp.where(better, eps, eps**0.5) * _norm(z))
        length = jnp.where(better, jnp.minimum(3 * length, 1), length / 3)
        z, f = select(better | converged, (trial, new_f), (z, f))
        going = ~converged & ~negligible & (length >= _SHORTEST)
        return _State(z, f, length, better & ~form.is_free(aim) | ~form.is_free(z), going)

    def _point(self, form: Box, state: _State) -> Array:
        return state.z


def _norm(values: Array) -> Array:
    return jnp.abs(values).sum()
