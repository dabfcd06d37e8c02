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
from jaxcp._methods.settings import require_count
from jaxcp._verdict.base import Check
from jaxcp._verdict.check import quick_check


class _Settings(NamedTuple):
    """The settings of one run. `error` is the merit divided by the size of the impulses."""

    first_width: float
    first_power: float
    """A restart begins with `first_width * error**first_power`, times the impulses' size."""
    aim_power: float
    """A step aims at the width `0.2 * error**aim_power`, times the merit."""
    shift_power: float
    least_shift: float
    """The proximal weight follows `error**shift_power`, down to `epsilon**least_shift`."""
    rho_power: float
    """rho grows as this power of the width's inverse."""
    rise: float
    """The factor by which a step may raise the merit."""


# The first run solves nearly all problems, and the others differ so as to fail on different ones.
# A small shift suits large ratios of mass, and a large one high friction. A large rho suits
# redundant contacts, where a tiny velocity decides which of them carry the load.
_RUNS = (
    _Settings(0.1, 0.0, 0.3, 2.0, 0.5, 0.0, 2.0),
    _Settings(0.1, 0.0, 0.0, 2.0, 0.75, 0.5, 2.0),
    _Settings(0.1, 0.5, 0.3, 1.0, 0.75, 1.0, 5.0),
    _Settings(0.1, 0.5, 0.0, 2.0, 0.6, 0.25, 1.0),
    _Settings(1.0, 0.0, 0.3, 2.0, 0.75, 1.0, 2.0),
    _Settings(3.0, 0.0, 0.3, 0.5, 0.9, 0.25, 1.0),
    _Settings(0.1, 0.5, 0.0, 2.0, 0.75, 0.5, 1.0),
)
_PATIENCE = 7  # steps in which the first run must halve its error; later runs get more
_SHORTEST_STEP = 1 / 32


class _Setup(NamedTuple):
    form: Contact
    """In units in which W's blocks and the largest load have the size one."""
    scale: Array


class _Run(NamedTuple):
    width: Array
    rho: Array
    damping: Array
    """A factor of the proximal weight, which short steps raise."""
    best_error: Array
    idle_steps: Array
    """The steps since the error last halved, to `best_error`."""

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
    """A smoothing Newton method for `FrictionalContact`, with a proximal term and restarts.

    Each step linearises `z = P(z - rho f)`, where P is Alart and Curnier's projection (for the
    associated law, the Euclidean one) with its kinks rounded, and searches along the direction.
    The width of the rounding is one more unknown, which follows the residual to zero (Qi, Sun and
    Zhou). The proximal term keeps the matrix regular where contacts are redundant. It converges
    superlinearly near a regular solution. Coulomb's law is not monotone, so nothing is promised
    from far away: a run that stalls restarts from its last point with other settings.

    Args:
        restarts: How many runs may follow the first. After the last, the status is STALLED.
    """

    restarts: int = 13

    _accepts = (Contact,)

    def __post_init__(self) -> None:
        require_count(self, "restarts", 0)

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
        residual = z - form.project(z - f)
        # A start from the last time step may be far off at a few contacts, which a mean would hide.
        worst = jnp.minimum(jnp.abs(residual).max(), _size(form, z))
        width = _RUNS[0].first_width * jnp.maximum(_mean(form, residual), 3 * worst)
        return _State(z, f, _Run.of(width), jnp.int32(0), halt_if(False))

    def _observe(
        self, form: Contact, setup: _Setup, state: _State, tol: Array | None
    ) -> tuple[Array, Check]:
        z = setup.scale * setup.form.project(state.z - state.f)
        return z, quick_check(form, z, tol)

    def _step(self, setup: _Setup, state: _State) -> _State:
        form, (z, f, run, runs, _), eps = setup.form, state, epsilon(state.z.dtype)
        settings, size = _settings(runs, z.dtype), _size(form, z)
        width = jnp.maximum(run.width, eps**1.5)
        rho = jnp.clip((size / width) ** settings.rho_power, 1, eps**-0.25)
        width *= jnp.sqrt(rho / run.rho)  # this keeps the complementary products as they were
        # Rounding is left out of the merit, or it would keep the width from going on to zero.
        here = Linearised(form, z, f, width, rho, noise=2 * eps * rho * jnp.abs(z).max())
        error = jnp.minimum(here.merit / size, 1)
        shift = run.damping * (0.3 * error**settings.shift_power / rho + eps**settings.least_shift)
        aim = 0.2 * error**settings.aim_power * here.merit
        z, width, length = here.step(aim, jnp.minimum(shift, 1 / rho), settings.rise)

        factor = jnp.where(length < 0.1, 2, jnp.where(length == 1, 0.5, jnp.ones_like(length)))
        has_halved = error < run.best_error / 2
        progress = select(has_halved, (error, jnp.int32(0)), (run.best_error, run.idle_steps + 1))
        run = _Run(width, rho, jnp.maximum(factor * run.damping, 1), *progress)

        has_diverged = ~(jnp.abs(z) < 1 / eps).all()
        patience = _PATIENCE + runs * (4 + math.isqrt(len(form.cones.mu)))
        restarts = has_diverged | (run.idle_steps >= patience)
        following = _settings(runs + 1, z.dtype)
        unit = jnp.where(has_diverged, 1, size * error**following.first_power)
        run = select(restarts, _Run.of(following.first_width * unit), run)
        z, runs = jnp.where(has_diverged, 0, z), runs + restarts.astype(runs.dtype)
        return _State(z, form.evaluate(z), run, runs, halt_if(runs > self.restarts))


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
        length, _ = lax.while_loop(lambda s: ~s[1] & (s[0] > _SHORTEST_STEP), halve, start)
        return self.z + length * dz, (1 - length) * self.width + length * aim, length

    def _image(self, width: Array, move: Array | float = 0.0) -> Array:
        return self.form.cones.smoothed(self.x + move, width).value()

    def _merit(self, residual: Array, width: Array) -> Array:
        error = _mean(self.form, jnp.maximum(jnp.abs(residual) - self.noise, 0))
        return jnp.sqrt(error * error + width * width)


def _settings(runs: Array, dtype: jnp.dtype) -> _Settings:
    return _Settings(*entry(jnp.asarray(_RUNS, dtype), runs % len(_RUNS)))


def _size(form: Contact, z: Array) -> Array:
    """The size of the impulses, and at least that of the largest load on a single contact."""
    return jnp.maximum(_mean(form, z), len(form.cones.mu) ** -0.5)


def _mean(form: Contact, vector: Array) -> Array:
    """The root mean square over the contacts."""
    return jnp.sqrt((vector * vector).sum() / len(form.cones.mu))
