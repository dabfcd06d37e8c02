"""Prove that no `x >= 0` keeps the rows of every scenario nonnegative."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcp._base.precision import epsilon
from jaxcp._base.status import Status
from jaxcp._forms.base import largest
from jaxcp._forms.maps import Maps
from jaxcp._forms.scenarios import Common, Residual, shortfall
from jaxcp._linalg.gram import as_operator, solve_definite
from jaxcp._linalg.scaling import power_of_two
from jaxcp._methods.base import Attempt, Limits, Solver
from jaxcp._verdict.scenarios import proves_conflict

_REFINEMENTS = 6


@dataclasses.dataclass(frozen=True)
class LeastShortfall(Solver):
    """A later stage, which proves that the scenarios of a `common_solution()` conflict.

    It minimises the sum of the squares of each `min(f_j, 0)` over `z >= 0`. That is convex, and a
    shortfall that remains at its minimum is a Farkas vector. It does not look for a solution.
    """

    method: Solver

    _accepts = (Common,)

    def _step_cap(self, form: Common) -> int:
        return self.method._step_cap(form)

    def _run(self, form: Common, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        assert before is not None
        equal = jnp.ones_like(form.probabilities)
        signs = Residual(form.maps, equal, form.mean, ncp=Partial(shortfall))
        own = limits._replace(tol=None, max_steps=limits.max_steps - before.steps, history=None)
        least = self.method._run(signs, form.starting_point(None), own, None)
        y = _farkas_vector(form.maps, least.point)
        proven = proves_conflict(form.maps, y) & form.is_valid()
        return before._replace(
            status=jnp.where(proven, Status.INFEASIBLE, before.status),
            steps=before.steps + least.steps,
            certificate=jnp.where(proven, y, 0),
        )


def _farkas_vector(maps: Maps, x: Array) -> Array:
    """The shortfall at x, corrected until the slopes that should vanish do so to rounding."""
    eps, linear = epsilon(x.dtype), maps._replace(q=jnp.zeros_like(maps.q))

    def refine(_: Array, y: Array) -> Array:
        # Each entry changes in proportion to itself, so that none turns negative.
        slopes, gram = maps.pull_back(y), as_operator(maps.gram(y))
        vanishes = (slopes > -(eps**0.5) * maps.pull_back_terms(y)) & (gram.diagonal() > 0)
        kept = 1 - linear(solve_definite(gram, vanishes, 0.0, slopes))
        return jnp.where(kept > 0.01, kept * y, 0)

    y = -maps(x)
    y = lax.fori_loop(0, _REFINEMENTS, refine, jnp.where(y > 8 * eps * maps.terms(x), y, 0))
    return y / power_of_two(largest(y))
