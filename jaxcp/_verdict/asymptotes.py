"""Tell a root of f from a place where f only tends to zero, and rounding has done the rest.

Far enough out, `exp(-z)` and `tanh(z) - 1` are exactly zero, so no residual can reject them. Unlike
at a root, they stay zero further out. Unlike on a true plateau, such as demand above its choke
price, they have all but vanished some way before they reach zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._forms.box import Box

_BEYOND = 1e4  # times the way from the start
_RETREAT = 0.85
_PROBES = 128


class _Scan(NamedTuple):
    probes: Array
    suspects: Array
    at_start: Array
    is_off_zero: Array
    """The rows that were nonzero at the last probe."""
    has_vanished: Array


def may_be_on_asymptote(
    form: Box, start: Array, z: Array, f: Array, terms: Array, at_start: Array
) -> Array:
    """The rows that only `is_on_asymptote` can clear."""
    is_root = (terms >= _negligible(z) * at_start) & (terms > 0)
    return _has_moved_out(form, start, z) & (f == 0) & ~is_root


def is_on_asymptote(form: Box, start: Array, z: Array, f: Array, terms: Array) -> Array:
    """Whether some row of f is zero only because z has run away. `terms` is `|J||z|`.

    The unknowns that moved towards an infinite bound are probed at the start, beyond z, and then
    on the way back from z. At an ordinary root the first probe clears every row and ends the loop.
    """
    start = form.interior(start)
    outward = _has_moved_out(form, start, z)
    # Unequal factors leave the ray along which a homogeneous row stays zero.
    beyond = _BEYOND * jnp.linspace(1, 2, len(z), dtype=z.dtype)
    negligible = _negligible(z)

    def probe(scan: _Scan) -> _Scan:
        k = scan.probes
        share = jnp.where(k == 0, 0, jnp.where(k == 1, beyond, _RETREAT ** (k - 1).astype(z.dtype)))
        size = jnp.abs(form.evaluate(jnp.where(outward, start + share * (z - start), z)))
        at_start = jnp.where(k == 0, size, scan.at_start)
        is_root = (terms >= negligible * at_start) | ((k == 1) & (size > 0) & (size < jnp.inf))
        # The first nonzero probe may lie right beside a plateau's edge, so the second one decides.
        has_vanished = (
            scan.has_vanished
            | (scan.suspects & scan.is_off_zero & (size < negligible * at_start)).any()
        )
        suspects = scan.suspects & ~is_root & ~scan.is_off_zero
        return _Scan(k + 1, suspects, at_start, (k > 1) & (size > 0), has_vanished)

    suspects = outward & (f == 0)
    scan = lax.while_loop(
        lambda scan: scan.suspects.any() & ~scan.has_vanished & (scan.probes < _PROBES),
        probe,
        _Scan(jnp.int32(0), suspects, form.zeros, jnp.zeros_like(outward), jnp.array(False)),
    )
    return scan.has_vanished | scan.suspects.any()


def _has_moved_out(form: Box, start: Array, z: Array) -> Array:
    lower, upper = form.bounds
    outward = ((z > start) & (upper == jnp.inf)) | ((z < start) & (lower == -jnp.inf))
    return outward & form.is_free(z)


def _negligible(like: Array) -> float:
    return epsilon(like.dtype) ** (1 / 3)  # cancellation can leave noise of the square root
