"""Proximal perturbation and restarts: the way out of local minima of Newton's merit function."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.noise import noise
from jaxcp._base.status import RUNNING
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import largest
from jaxcp._forms.box import Box
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._methods.base import IterativeSolver, halt_if
from jaxcp._methods.newton.semismooth import NewtonState, Setup, begin, newton_step
from jaxcp._verdict.check import Check

_ROUND = 150  # steps from one start
_SUBPROBLEM = 8  # steps on one perturbed problem
_RADIUS = 0.15  # of a short step, relative to each unknown


class _State(NamedTuple):
    newton: NewtonState
    first_merit: Array
    """The merit at the centre."""
    inner_steps: Array
    round_steps: Array
    restarts: Array
    fixed: Array
    """The unknown, if any, that keeps its starting value in this round."""
    radius: Array
    """Finite in a round of short steps."""
    halt: Array


@dataclasses.dataclass(frozen=True)
class ProximalNewton(IterativeSolver):
    """Solve a chain of problems `f(z) + weight (z - centre)`, each centred on the last answer.

    A large enough weight makes each monotone, so Newton's method solves it, and the chain can climb
    out of a local minimum (Billups and Ferris). The weight grows after a failure and shrinks after
    a success, which leaves plain Newton steps at the end. It converges if f is pseudo-monotone.
    If a chain ends with unknowns that have collapsed to zero, the next holds one of them fixed.
    If the first runs away, it may have jumped a pole, so the next takes short steps from `z0`.
    Neither counts as a restart.

    Attributes:
        restarts: How many pseudo-random starts to try if the chain from `z0` fails.
    """

    restarts: int = 8

    _accepts = (AffineBox, NonlinearBox)

    def _step_cap(self, form: Box) -> int:
        return _ROUND * (2 * self.restarts + 3)

    def _setup(self, form: Box, start: Array) -> Setup:
        return Setup.of(form, start)

    def _observe(
        self, form: Box, setup: Setup, state: _State, tol: Array | None
    ) -> tuple[Array, Check]:
        return setup.observe(state.newton, tol)

    def _init(self, setup: Setup, start: Array) -> _State:
        newton, zero = begin(setup.form, start, 1.0), jnp.int32(0)
        none_fixed = jnp.zeros(start.shape, bool)
        radius = jnp.array(jnp.inf, start.dtype)
        return _State(
            newton, newton.merits[0], zero, zero, zero, none_fixed, radius, halt_if(False)
        )

    def _step(self, setup: Setup, state: _State) -> _State:
        newton = newton_step(_fixing(setup, state.fixed), state.newton, state.radius)
        model, inner_steps = newton.model, state.inner_steps + 1
        solved = newton.merits[0] <= 0.1 * state.first_merit
        is_long = (inner_steps >= _SUBPROBLEM) & (state.radius == jnp.inf)
        failed = ~solved & ((newton.halt != RUNNING) | is_long)
        decay = jnp.where(inner_steps == 1, 0.2, 0.7 * jnp.ones_like(model.weight))
        weight = jnp.where(solved, decay * model.weight, jnp.maximum(5 * model.weight, 0.05))
        z = jnp.where(solved, newton.point, model.centre)

        over = (state.round_steps + 1 >= _ROUND) | (weight > 1e4) | ~(largest(z) < 1e30)
        is_ordinary, seed = ~state.fixed.any() & (state.radius == jnp.inf), state.restarts + 1
        fixed = jnp.where(over, _numeraire(setup, z, seed) & is_ordinary, state.fixed)
        has_run_away = ~(largest(z) < 1e3 * (1 + largest(setup.start)))
        is_cautious = (
            has_run_away & (state.restarts == 0) & ~fixed.any() & (state.radius == jnp.inf)
        )
        restarts = jnp.where(over & ~fixed.any() & ~is_cautious, seed, state.restarts)
        radius = jnp.where(over, jnp.where(is_cautious, _RADIUS, jnp.inf), state.radius)
        form = _fixing(setup, fixed)
        restart = jnp.where(is_cautious, setup.start, _random_start(setup, seed))
        z = jnp.where(over, form.project(restart), z)
        weight = jnp.where(over, (seed % 2 == 0).astype(z.dtype), weight)
        anew = solved | failed | over
        newton = lax.cond(anew, lambda: begin(form, z, weight), lambda: newton)
        return _State(
            newton,
            jnp.where(anew, newton.merits[0], state.first_merit),
            jnp.where(anew, 0, inner_steps),
            jnp.where(over, 0, state.round_steps + 1),
            restarts,
            fixed,
            radius,
            halt_if(restarts > self.restarts),
        )


def _numeraire(setup: Setup, z: Array, seed: Array) -> Array:
    """One of the unknowns that have collapsed, if any has.

    Where only the ratios of prices matter, shrinking them all lowers the merit and solves nothing.
    """
    is_price = (setup.form.bounds[0] >= 0) & (z > 0)
    collapsed = is_price & (z < 1e-6 * setup.form.interior(setup.start))
    draws = jnp.where(collapsed, noise(len(z), -seed, z.dtype), 0)
    return collapsed & (draws == draws.max())


def _fixing(setup: Setup, fixed: Array) -> Box:
    value, (lower, upper) = setup.form.interior(setup.start), setup.form.bounds
    return setup.form._replace(
        lower=jnp.where(fixed, value, lower), upper=jnp.where(fixed, value, upper)
    )


def _random_start(setup: Setup, seed: Array) -> Array:
    """A point inside the box, within a few orders of magnitude of the start or of the origin."""
    form, (lower, upper) = setup.form, setup.form.bounds
    # The start itself may be at fault, as where f has overflowed or is flat.
    start = jnp.where(seed % 3 == 2, form.project(form.zeros), setup.start)
    draws = noise(len(start) + 1, seed, start.dtype)
    reach = jnp.where(start == 0, 1, jnp.abs(start)) * 10 ** (3 * draws[-1] - 1)
    least, most = jnp.maximum(lower, start - reach), jnp.minimum(upper, start + reach)
    return least + draws[:-1] * (most - least)
