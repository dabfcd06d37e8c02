"""Block pivoting from a cheap guess: the first attempt on larger or warm-started problems."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import largest
from jaxcp._linalg.block import solve_block
from jaxcp._linalg.dense import SMALL, diagonal, matvec
from jaxcp._methods.progress import Progress
from jaxcp._methods.terminating import TerminatingSolver
from jaxcp._xla.native import native_on_cpu
from jaxcp._xla.target import on_cpu

_PATIENCE = 4
_MOST_PROJECTIONS = 48


class _State(NamedTuple):
    z: Array
    free: Array
    units: Array
    """The units of z in which M has a unit diagonal."""
    progress: Progress
    going: Array


@dataclasses.dataclass(frozen=True)
class BlockPivoting(TerminatingSolver):
    """Guess the free unknowns by projected steps, solve for them, and exchange all that are wrong.

    On a CPU the guess costs a few dozen products with M, in single precision and with the step
    lengths of Barzilai and Borwein; on an accelerator it is one step. A step factors the free block
    alone, and on a well-conditioned monotone problem a few suffice. It gives up when the number of
    wrong unknowns stops falling.
    With `z0`, the guess is that the same unknowns are free as there.
    """

    _accepts = (AffineBox,)

    def _step_cap(self, form: AffineBox) -> int:
        return 30

    def _is_native(self, form: AffineBox) -> bool:
        return form.q.shape[0] <= SMALL

    def _init(self, form: AffineBox, start: Array, f: Array, warm: bool) -> _State:
        curvature = native_on_cpu(diagonal)(form.M)
        usual = jnp.where(curvature.max() > 0, curvature.max(), 1)
        units = lax.rsqrt(jnp.where(curvature > 0, curvature, usual))
        lower, upper = form.bounds
        # A start's own sides are kept, so that a path stays on its branch of solutions.
        if warm:
            side = _sides(start, lower, upper)
        elif on_cpu():
            side = _guess_sides(form, start, f, units)
        else:  # there, a step costs hardly more than a product does
            side = _sides(start - f * units * units, lower, upper)
        z = jnp.where(side < 0, lower, jnp.where(side > 0, upper, start))
        unknown = Progress.start(jnp.array(jnp.inf, z.dtype))
        return _State(z, (side == 0) & (lower < upper), units, unknown, jnp.array(True))

    def _step(self, form: AffineBox, state: _State) -> _State:
        z, free, units, progress, _ = state
        z = jnp.where(free, 0, z)
        f = form.q if form.is_orthant else form.evaluate(z)
        z -= solve_block(form.M, free, f[:, None])[0][:, 0]
        inside = form.project(z)
        error = jnp.where(
            free, jnp.abs(z - inside) / units, form.violation(inside, form.evaluate(z)) * units
        )
        wrong = error > 8 * epsilon(z.dtype) * largest(z / units)
        progress = progress.update(wrong.sum(dtype=z.dtype), 1.0)
        going = wrong.any() & (progress.idle < _PATIENCE)
        return _State(inside, free ^ wrong, units, progress, going)

    def _point(self, form: AffineBox, state: _State) -> Array:
        return state.z


def _sides(z: Array, lower: Array, upper: Array) -> Array:
    return jnp.where(z <= lower, -1, jnp.where(z >= upper, 1, jnp.zeros_like(z)))


def _scaled_to_single(matrix: Array, units: Array) -> Array:
    return (units[:, None] * matrix * units[None, :]).astype(jnp.float32)


def _guess_sides(form: AffineBox, start: Array, f: Array, units: Array) -> Array:
    """For each unknown, -1 or 1 if it seems to end on its lower or upper bound, and else 0."""
    size = largest(form.natural_residual(start, f * units * units) / units)
    size = jnp.where(size > 0, size, 1)
    A = native_on_cpu(_scaled_to_single)(form.M, units)
    b = (units * f / size).astype(jnp.float32)
    lower, upper = (((bound - start) / (units * size)).astype(jnp.float32) for bound in form.bounds)

    sides = partial(_sides, lower=lower, upper=upper)

    def project(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, g, length, steps, calm = state
        new_x = jnp.clip(x - length * g, lower, upper)
        new_g = matvec(A, new_x) + b
        moved, change = new_x - x, jnp.where(new_x == x, 0, new_g - g)
        flips = jnp.abs(sides(new_x) - sides(x))
        along, across, flipped = jnp.stack([moved * change, change * change, flips]).sum(axis=1)
        length = jnp.where(along > 0, along / across, length / 2)
        return new_x, new_g, length, steps + 1, jnp.where(flipped > 0, 0, calm + 1)

    zero = jnp.int32(0)
    first: tuple[Array, ...] = jnp.zeros_like(b), b, jnp.float32(0.3), zero, zero
    x, g, length, *_ = lax.while_loop(
        lambda state: (state[3] < _MOST_PROJECTIONS) & (state[4] < 4), project, first
    )
    return sides(jnp.where(jnp.isfinite(x).all(), x - length * g, -b))
