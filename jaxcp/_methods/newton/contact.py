"""A smoothing Newton method for frictional contact."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import select
from jaxcp._forms.contact import Contact
from jaxcp._linalg.block_rows import BlockRows
from jaxcp._linalg.dense import entry, is_small
from jaxcp._methods.base import Attempt, IterativeSolver, Limits, halt_if
from jaxcp._verdict.base import Check
from jaxcp._verdict.check import quick_check


class _Settings(NamedTuple):
    """Those of one run. The error is the merit over the size of the impulses."""

    speed: float
    """The width aims at a fifth of the merit, times this power of the error."""
    least_shift: float
    """The proximal weight is at least this power of the machine's precision."""
    rho_growth: float
    """rho grows as this power of the width's inverse."""
    rise: float
    """The factor by which a step may raise the merit."""
    reopening: float
    """The first width is a tenth of the impulses' size, times this power of the last error."""


# The first run solves nearly all problems. A smaller shift then suits large ratios of mass, and a
# larger rho suits redundant contacts whose gaps differ slightly, so that a tiny velocity decides
# which of them carry the load.
_RUNS = (
    _Settings(0.3, 0.5, 0.0, 2.0, 0.0),
    _Settings(0.0, 0.75, 0.5, 2.0, 0.0),
    _Settings(0.0, 0.6, 0.25, 1.0, 0.5),
    _Settings(0.0, 0.9, 1.0, 1.3, 0.0),
    _Settings(0.0, 0.75, 0.5, 1.0, 0.5),
)
_MOST_RUNS = 15
_PATIENCE = 7  # steps in which the first run must halve its error; later runs get more
_SHORTEST = 1 / 32


class _Setup(NamedTuple):
    form: Contact
    """In units in which W's blocks and the largest load have the size one."""
    scale: Array


class _Run(NamedTuple):
    width: Array
    rho: Array
    damping: Array
    """A factor of the proximal weight, which short steps raise."""
    record: Array
    idle: Array
    """The steps since the error last fell to half of `record`."""

    @classmethod
    def of(cls, width: Array) -> "_Run":
        one = jnp.ones_like(width)
        return cls(width, one, one, jnp.inf * one, jnp.int32(0))


class _State(NamedTuple):
    z: Array
    f: Array
    run: _Run
    runs: Array
    halt: Array


@dataclasses.dataclass(frozen=True)
class ContactNewton(IterativeSolver):
    """Newton's method on `z = smoothed(z - rho f)`, with the smoothing's width as one more unknown.

    The width follows the residual to zero, as in Qi, Sun and Zhou's method, so that a step sees
    the contacts that are about to change their state. A proximal term keeps the matrix regular
    where contacts are redundant. Coulomb's law is not monotone, and no method is sure to solve it:
    a run that stalls is followed by one with other settings, from the same point smoothed anew.
    """

    _accepts = (Contact,)

    def _step_cap(self, form: Contact) -> int:
        return 2000

    def _is_native(self, form: Contact) -> bool:
        return form.W.is_dense and is_small(len(form.q))

    def _run(self, form: Contact, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        if self._is_native(form):  # a kernel cannot ask the host for the time
            limits = limits._replace(clock=None)
        return super()._run(form, start, limits, before)

    def _setup(self, form: Contact, start: Array) -> _Setup:
        scale = form.scale()
        form = form.scaled(scale)
        load = jnp.abs(form.project(-form.q)).max()
        load = jnp.where(load > 0, load, 1)
        return _Setup(form._replace(q=form.q / load), scale * load)

    def _init(self, setup: _Setup, start: Array) -> _State:
        form, z = setup.form, start / setup.scale
        f = form.evaluate(z)
        width = _mean(form, z - form.project(z - f)) / 10
        return _State(z, f, _Run.of(width), jnp.int32(0), halt_if(False))

    def _observe(
        self, form: Contact, setup: _Setup, state: _State, tol: Array | None
    ) -> tuple[Array, Check]:
        z = setup.scale * setup.form.project(state.z - state.f)
        return z, quick_check(form, z, tol)

    def _step(self, setup: _Setup, state: _State) -> _State:
        form, (z, f, run, runs, _), eps = setup.form, state, epsilon(state.z.dtype)
        settings = _settings(runs, z.dtype)
        size = jnp.maximum(_mean(form, z), len(form.cones.mu) ** -0.5)
        width = jnp.maximum(run.width, eps**1.5)
        rho = jnp.clip((size / width) ** settings.rho_growth, 1, eps**-0.25)
        width *= jnp.sqrt(rho / run.rho)  # this keeps the complementary products as they were
        # Rounding is left out of the merit, or it would keep the width from going on to zero.
        here = Linearised(form, z, f, width, rho, noise=2 * eps * rho * jnp.abs(z).max())
        error = jnp.minimum(here.merit / size, 1)
        shift = run.damping * (0.3 * error**2 / rho + eps**settings.least_shift)
        aim = 0.2 * error**settings.speed * here.merit
        z, width, length = here.step(aim, jnp.minimum(shift, 1 / rho), settings.rise)

        factor = jnp.where(length < 0.1, 2, jnp.where(length == 1, 0.5, jnp.ones_like(length)))
        progress = select(error < run.record / 2, (error, jnp.int32(0)), (run.record, run.idle + 1))
        run = _Run(width, rho, jnp.maximum(factor * run.damping, 1), *progress)
        is_lost = ~(jnp.abs(z) < 1 / eps).all()
        is_over = is_lost | (run.idle >= _PATIENCE + runs * (4 + math.isqrt(len(form.cones.mu))))
        reopened = size * error ** _settings(runs + 1, z.dtype).reopening
        run = select(is_over, _Run.of(jnp.where(is_lost, 1, reopened) / 10), run)
        z, runs = jnp.where(is_lost, 0, z), runs + is_over.astype(runs.dtype)
        return _State(z, form.evaluate(z), run, runs, halt_if(runs == _MOST_RUNS))


class Linearised:
    """The equation `z = smoothed(z - rho f)` at one point of a scaled form."""

    def __init__(
        self, form: Contact, z: Array, f: Array, width: Array, rho: Array, noise: Array
    ) -> None:
        self.form, self.z, self.width, self.rho, self.noise = form, z, width, rho, noise
        self.x = form.by_contact(z - rho * f)
        image, self.slope = jax.jvp(self._image, (width,), (jnp.ones_like(width),))
        self.residual = z - image
        self.merit = self._merit(self.residual, width)

    def step(self, aim: Array, shift: Array, rise: Array | float) -> tuple[Array, Array, Array]:
        """z and the width after a step towards the width `aim`, and that step's length.

        f has the proximal term `shift * dz`. The shortest step is taken even if it fails, since a
        local minimum of the merit need be no solution.
        """
        form, rho, change = self.form, self.rho, aim - self.width
        D = form.cones.smoothed(self.x, self.width).jacobian()
        identity = jnp.eye(D.shape[1], dtype=D.dtype)[None]
        matrix = BlockRows(identity + (rho * shift - 1) * D, rho * D, form.W)
        dz = matrix.solve_for_step(change * self.slope - self.residual)
        dx = form.by_contact(dz - rho * (form.W @ dz + shift * dz))

        def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
            length = search[0] / 2
            width = (1 - length) * self.width + length * aim
            residual = self.z + length * dz - self._image(width, length * dx)
            return length, self._merit(residual, width) < rise * self.merit

        start = jnp.full_like(aim, 2), jnp.array(False)
        length, _ = lax.while_loop(lambda s: ~s[1] & (s[0] > _SHORTEST), halve, start)
        return self.z + length * dz, (1 - length) * self.width + length * aim, length

    def _image(self, width: Array, move: Array | float = 0.0) -> Array:
        return self.form.cones.smoothed(self.x + move, width).value()

    def _merit(self, residual: Array, width: Array) -> Array:
        error = _mean(self.form, jnp.maximum(jnp.abs(residual) - self.noise, 0))
        return jnp.sqrt(error * error + width * width)


def _settings(runs: Array, dtype: jnp.dtype) -> _Settings:
    return _Settings(*entry(jnp.asarray(_RUNS, dtype), runs % len(_RUNS)))


def _mean(form: Contact, vector: Array) -> Array:
    """The root mean square over the contacts."""
    return jnp.sqrt((vector * vector).sum() / len(form.cones.mu))
