"""NCP functions: maps of a pair (a, b) that vanish exactly where a >= 0, b >= 0 and ab = 0."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._base.inputs import floating_arrays


def minimum(a: ArrayLike, b: ArrayLike) -> Array:
    """`min(a, b)`. At a tie the derivative is that of `a`, so it is always a one-sided one."""
    return _minimum(*_broadcast(a=a, b=b))


def fischer_burmeister(
    a: ArrayLike,
    b: ArrayLike,
    *,
    p: float = 2.0,
    smoothing: ArrayLike = 0.0,
    penalty: ArrayLike = 0.0,
) -> Array:
    """`sqrt(a^2 + b^2) - a - b` and its variants, free of overflow and cancellation.

    At the kink `a = b = 0` the derivative is the limit along `a = b > 0`.

    Args:
        a: One member of each pair.
        b: The other.
        p: The norm that replaces the square root; any fixed number above 1.
        smoothing: `t` in `(|a|^p + |b|^p + 2|t|^p)^(1/p) - a - b`. For `p = 2` the zeros move to
            `a, b > 0` with `ab = t^2`.
        penalty: A weight `w` in [0, 1). The result is `(1 - w) phi - w max(a, 0) max(b, 0)`,
            whose square grows faster with the gap `ab`.
    """
    if not 1 < p < float("inf"):
        raise ValueError(f"p must be a finite number above 1, but is {p}")
    x, y, t, weight = _broadcast(a=a, b=b, smoothing=smoothing, penalty=penalty)
    phi = _fischer_burmeister(float(p), x, y, t)
    if isinstance(penalty, int | float) and penalty == 0:
        return phi
    return (1 - weight) * phi - weight * jax.nn.relu(x) * jax.nn.relu(y)


def box_fischer_burmeister(z: Array, f: Array, lower: Array, upper: Array) -> Array:
    """Zero exactly where `z` in [lower, upper] is complementary to `f`; about `-f` in between."""
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    inner = jnp.where(has_upper, fischer_burmeister(jnp.where(has_upper, upper - z, 1), -f), f)
    return jnp.where(
        has_lower, fischer_burmeister(jnp.where(has_lower, z - lower, 1), inner), -inner
    )


def _broadcast(**named: ArrayLike) -> list[Array]:
    return list(jnp.broadcast_arrays(*map(jnp.asarray, floating_arrays(**named).values())))


@jax.custom_jvp
def _minimum(a: Array, b: Array) -> Array:
    return jnp.minimum(a, b)


@_minimum.defjvp
def _minimum_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (a, b), (da, db) = primals, tangents
    return _minimum(a, b), jnp.where(a <= b, da, db)


def _power(x: Array, exponent: float) -> Array:
    """`|x|^exponent`, without the NaN that `0^exponent` puts into higher derivatives."""
    if exponent == 2:
        return x * x
    return jnp.where(x == 0, 0, jnp.abs(jnp.where(x == 0, 1, x)) ** exponent)


def _largest(a: Array, b: Array, t: Array) -> Array:
    return jnp.maximum(jnp.maximum(jnp.abs(a), jnp.abs(b)), jnp.abs(t))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _fischer_burmeister(p: float, a: Array, b: Array, t: Array) -> Array:
    # With the largest magnitude taken out, phi = (norm - largest) + (largest - high) - low,
    # and each bracket can be had without cancellation.
    high, low = jnp.maximum(a, b), jnp.minimum(a, b)
    largest = _largest(a, b, t)
    unit = jnp.where(largest > 0, largest, 1)
    big, small = jnp.maximum(jnp.abs(a), jnp.abs(b)), jnp.minimum(jnp.abs(a), jnp.abs(b))
    middle = jnp.minimum(big, jnp.abs(t))
    rest = _power(small / unit, p) + _power(middle / unit, p) + _power(t / unit, p)
    excess = rest / (jnp.sqrt(1 + rest) + 1) if p == 2 else jnp.expm1(jnp.log1p(rest) / p)
    return jnp.where(high == jnp.inf, -low, largest * excess + (largest - high) - low)


@_fischer_burmeister.defjvp
def _fischer_burmeister_jvp(
    p: float, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    largest = jax.lax.stop_gradient(_largest(*primals))
    kink = largest == 0
    unit = jnp.where(kink | jnp.isinf(largest), 1, largest)
    a, b, t = (
        jnp.where(jnp.isinf(largest), jnp.where(jnp.isinf(x), jnp.sign(x), 0), x / unit)
        for x in primals
    )
    a, b = jnp.where(kink, 1, a), jnp.where(kink, 1, b)
    norm = (_power(a, p) + _power(b, p) + 2 * _power(t, p)) ** (1 / p)

    def slope(x: Array) -> Array:
        return x / norm if p == 2 else jnp.sign(x) * _power(x / norm, p - 1)

    da, db, dt = tangents
    change = (slope(a) - 1) * da + (slope(b) - 1) * db + 2 * slope(t) * dt
    return _fischer_burmeister(p, *primals), change
