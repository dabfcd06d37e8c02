"""Krylov iterations. Each starts from zero, and stops once the residual is below a target."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.noise import noise
from jaxcp._base.pytree import finite_or_zero

Map = Callable[[Array], Array]
Result = tuple[Array, Array]
"""The last finite iterate, converged or not, and the number of iterations."""


class System(NamedTuple):
    """A matrix whose norm is about one."""

    product: Map
    transposed_product: Map
    precondition: Map


def budget(size: int) -> int:
    """The iterations that all the linear solves of one method may take together."""
    return 30_000 + 200 * math.isqrt(size)


def dot(x: Array, y: Array) -> Array:
    return jnp.vdot(x, y, precision=lax.Precision.HIGHEST)


def norm(x: Array) -> Array:
    return jnp.sqrt(dot(x, x))


def conjugate_gradients(system: System, right: Array, target: Array) -> Result:
    """For a symmetric positive definite matrix (Hestenes and Stiefel)."""

    def step(x: Array, r: Array, p: Array, rho: Array) -> tuple[Any, Array]:
        image = system.product(p)
        length = _ratio(rho, dot(p, image))
        r = r - length * image
        y = system.precondition(r)
        squared, new_rho = dot(r, r), dot(r, y)
        state = x + length * p, r, y + _ratio(new_rho, rho) * p, new_rho
        return state, jnp.where(length == 0, 0, squared)

    y = system.precondition(right)
    return _iterate(step, (jnp.zeros_like(right), right, y, dot(right, y)), target)


def stabilised_biconjugate_gradients(system: System, right: Array, target: Array) -> Result:
    """BiCGSTAB (van der Vorst). A random shadow vector avoids the breakdowns of pure transport."""
    shadow = noise(len(right), 7, right.dtype) - 0.25

    def step(x: Array, r: Array, p: Array, rho: Array) -> tuple[Any, Array]:
        y = system.precondition(p)
        v = system.product(y)
        length = _ratio(rho, dot(shadow, v))
        s = r - length * v
        z = system.precondition(s)
        t = system.product(z)
        smoothing = _ratio(dot(t, s), dot(t, t))
        r = s - smoothing * t
        new_rho = dot(shadow, r)
        p = r + _ratio(new_rho, rho) * _ratio(length, smoothing) * (p - smoothing * v)
        state = x + length * y + smoothing * z, r, p, new_rho
        return state, jnp.where(length * smoothing == 0, 0, dot(r, r))

    return _iterate(step, (jnp.zeros_like(right), right, right, dot(shadow, right)), target)


def least_squares(system: System, right: Array, target: Array) -> Result:
    """Conjugate gradients on the normal equations: slow, but sure for any matrix.

    It is the best of the three for a nearly skew matrix, and tends to the least-norm least-squares
    solution for a singular one.
    """

    def step(x: Array, r: Array, p: Array, rho: Array) -> tuple[Any, Array]:
        image = system.product(p)
        length = _ratio(rho, dot(image, image))
        r = r - length * image
        slope = system.transposed_product(r)
        squared, new_rho = dot(r, r), dot(slope, slope)
        state = x + length * p, r, slope + _ratio(new_rho, rho) * p, new_rho
        flat = new_rho <= (32 * float(jnp.finfo(r.dtype).eps)) ** 2 * squared
        return state, jnp.where(flat | (length == 0), 0, squared)

    slope = system.transposed_product(right)
    return _iterate(step, (jnp.zeros_like(right), right, slope, dot(slope, slope)), target)


def _ratio(top: Array, bottom: Array) -> Array:
    """Zero after a breakdown, so that the iterate stays as it was."""
    return finite_or_zero(top / bottom)


def _iterate(step: Callable[..., tuple[Any, Array]], start: Any, target: Array) -> Result:
    """Repeat `step`, which also returns the squared residual, or zero to stop."""
    right = start[1]
    # On a grid the residual may rise for about sqrt(n) iterations, and on a chain for n, which
    # is allowed where products are cheap.
    patience = max(100 + 3 * math.isqrt(len(right)), min(len(right), 10**7 // len(right)))
    eps = float(jnp.finfo(right.dtype).eps)

    def goes_on(loop: Any) -> Array:
        _, squared, record, idle, count = loop
        may_converge = (idle < patience) & (count < 5 * patience) & (squared * eps**1.5 < record)
        return (squared > target**2) & may_converge

    def advance(loop: Any) -> Any:
        state, _, record, idle, count = loop
        state, squared = step(*state)
        better = squared < 0.8 * record
        record, idle = jnp.where(better, squared, record), jnp.where(better, 0, idle + 1)
        return state, squared, record, idle, count + 1

    squared, zero = dot(right, right), jnp.int32(0)
    state, *_, count = lax.while_loop(goes_on, advance, (start, squared, squared, zero, zero))
    return state[0], count
