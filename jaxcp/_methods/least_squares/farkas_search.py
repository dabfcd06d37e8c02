"""Prove that the signs and equations of a rectangular problem conflict."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxcp._base.precision import epsilon
from jaxcp._base.status import Status
from jaxcp._forms.base import largest
from jaxcp._forms.pairs import Pairs
from jaxcp._forms.program import Program
from jaxcp._linalg.dense import matvec
from jaxcp._linalg.least_squares import damped_triangle
from jaxcp._linalg.scaling import power_of_two
from jaxcp._methods.base import Attempt
from jaxcp._methods.least_squares.descent import Descent
from jaxcp._methods.least_squares.levenberg_marquardt import LevenbergMarquardt
from jaxcp._methods.least_squares.merits.pairs import PairsMerit
from jaxcp._verdict.farkas import proves_infeasible

_REFINEMENTS = 6


@dataclasses.dataclass(frozen=True)
class FarkasSearch(LevenbergMarquardt):
    """A later stage that minimises the squared violation with complementarity left out.

    That is convex, and a violation that remains at its minimum is a Farkas vector.
    """

    restarts: int = 0

    _fair_trials = 12

    def _patience(self) -> int:
        return 25

    def _setup(self, form: Pairs, start: Array) -> PairsMerit:
        return PairsMerit(form._replace(ends=(0, 0, form.ends[2])))

    def _init(self, merit: PairsMerit, start: Array) -> Descent:  # type: ignore[override]
        # The best point so far may be far out, where rounding would drown the violation.
        return super()._init(merit, jnp.zeros_like(start))

    def _finish(self, form: Pairs, merit: PairsMerit, state: Descent, attempt: Attempt) -> Attempt:
        y = _farkas_vector(merit, state.v) * form.units.rows
        y /= power_of_two(largest(y))
        zeros, equations = jnp.zeros_like(state.v), len(y) - form.ends[2]
        signs = Program(jnp.outer(zeros, zeros), zeros, form.K, form.c, equations)
        proven = proves_infeasible(signs.as_box(), jnp.concatenate([zeros, y]))
        proven &= attempt.status != Status.SOLVED
        return attempt._replace(
            status=jnp.where(proven, Status.INFEASIBLE, attempt.status),
            certificate=jnp.where(proven, form.certificate_from(y), 0),
        )


def _farkas_vector(merit: PairsMerit, v: Array) -> Array:
    """The violation at v, corrected until `K'y` vanishes to the rounding of each of its sums."""
    form, K, eps = merit.form, merit.K, epsilon(v.dtype)
    c = form.units.rows * form.c
    y = -form.natural_residual(matvec(K, v) + c)
    y = jnp.where(jnp.abs(y) > 8 * eps * (largest(y) + largest(v) + jnp.abs(c)), y, 0)
    support = jnp.where((y != 0)[:, None], K, 0)
    triangle, _ = damped_triangle(support, y, jnp.array(4 * eps, v.dtype))

    def refine(_: Array, y: Array) -> Array:
        return y - matvec(support, cho_solve((triangle, False), matvec(support.T, y)))

    y = lax.fori_loop(0, _REFINEMENTS, refine, y)
    return jnp.where(jnp.abs(y) > 2 * eps * largest(y), y, 0)
