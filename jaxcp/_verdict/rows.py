"""The default tolerance of every dense form, as one rule on the rows of its linearisation.

1. Backward error: each violation is a small fraction of the terms that its row sums.
2. Rounding: a row may miss that by what rounding in the unknowns causes.
3. The data matter: only unknowns that the constants explain may drown a constant.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import data_tolerance, epsilon, relative_tolerance
from jaxcp._forms.base import largest
from jaxcp._linalg.dense import diagonal_matrix, matmul, matvec
from jaxcp._linalg.scaling import equilibrate
from jaxcp._verdict.base import Check
from jaxcp._verdict.tolerance import binding_level, rounding_allowance, significant, zero_tolerance

VISIBLE = 0.01
"""A share of a row's terms, or of an unknown, that rounding cannot explain."""


class Rows(NamedTuple):
    """The conditions at one point, as magnitudes."""

    violation: Array
    terms: Array
    """`|J||z| + |c|`, for the linearisation `Jz + c`; zero in a slack row."""
    constants: Array
    """The part of the terms that does not grow with the unknowns."""
    room: Array
    """What a slack row with a constant has to spare; infinite in the others."""
    level: Array
    """The size of the problem's data."""
    ceiling: Array | float = jnp.inf
    """The most that any row may be off."""

    @classmethod
    def of(cls, violation: Array, f: Array, terms: Array, constants: Array, slack: Array) -> "Rows":
        room = jnp.where(slack & (significant(constants) > 0), jnp.abs(f), jnp.inf)
        level = binding_level(constants, slack)
        return cls(
            violation, jnp.where(slack, 0, terms), jnp.where(slack, 0, constants), room, level
        )


class Slopes(NamedTuple):
    """How the rows depend on the unknowns."""

    matrix: Array
    magnitudes: Callable[[Array], Array]
    """Multiplies by the absolute slopes of all rows, of which `matrix` may hold a summary."""
    moving: Array
    """The unknowns that were computed, and zero for those that are held on a bound."""
    binding: Array
    """The rows of `matrix` that have no room to spare."""


def quick_check_rows(
    rows: Rows, f: Any, residual: Array, margin: Array, is_pinned: Callable[[], Array] | None = None
) -> Check:
    """`margin` is a rough allowance for rounding; only a point that needs none can be certain.
    `is_pinned` may show that the point is on no ray, although some constant is drowned."""
    exact = _is_within(rows, 0).all()
    least = _least_nonzero(rows.constants)
    own = rows._replace(constants=jnp.maximum(rows.constants, least))
    certain = exact & is_accurate(own).all()
    if is_pinned is not None:
        certain = lax.cond(exact & ~certain, is_pinned, lambda: certain)
    sharp = (rows.violation <= data_tolerance(residual.dtype) * own.constants).all()
    check = Check.of(f, residual, exact | _is_within(rows, margin).all())
    return check._replace(settled=exact & sharp, certain=certain)


def full_check_rows(
    rows: Rows,
    slopes: Slopes,
    greatest: Array,
    hidden: Array | float = 0.0,
    most: Array | float = jnp.inf,
) -> Array:
    """`greatest` gives, in each unknown's units, the largest one whose rounding can reach it.
    `hidden` is the rounding error of terms that the linearisation does not show, and `most` caps
    each row's whole margin for rounding."""
    sizes = jnp.stack([jnp.where(slopes.moving != 0, greatest, 0), greatest])
    reach, whole_reach = jax.vmap(slopes.magnitudes)(sizes)
    # A constant that is a rounded zero can make a degenerate row impossible to meet.
    forgiven = jnp.maximum(rows.violation - zero_tolerance(rows.constants, whole_reach), 0)
    rows = rows._replace(violation=forgiven)
    margin = jnp.minimum(rounding_allowance(rows.constants, reach) + hidden, most)
    passes = _is_within(rows, margin).all()
    passes &= _is_off_by_noise_alone(rows, slopes, greatest, hidden)
    doubtful = passes & ~is_accurate(rows).all()
    return lax.cond(doubtful, lambda: ~_is_on_a_ray(rows, slopes), lambda: passes)


def greatest_unknown(matrix: Array, moving: Array) -> Array:
    """For each unknown, the largest of all: in equilibrated units, or in the user's if more."""
    _, columns = equilibrate(matrix)
    return jnp.maximum(columns * largest(moving / columns), largest(moving))


def witnesses(rows: Rows) -> Array:
    """Ones for the rows of an affine problem that show their unknowns to be on no ray."""
    return (is_accurate(rows) & (rows.terms > 0)).astype(rows.terms.dtype)


def is_accurate(rows: Rows) -> Array:
    """Which rows are accurate beside their own constant."""
    return _uncertainty(rows) <= data_tolerance(rows.terms.dtype) * rows.constants


def _is_within(rows: Rows, margin: Array | float) -> Array:
    violation, terms, dtype = rows.violation, rows.terms, rows.terms.dtype
    small = violation <= jnp.minimum(relative_tolerance(dtype) * terms + margin, rows.ceiling)
    resolved = violation + epsilon(dtype) * terms <= data_tolerance(dtype) * rows.level
    return small & resolved & jnp.isfinite(terms)


def _is_off(rows: Rows) -> Array:
    return rows.violation > data_tolerance(rows.terms.dtype) * rows.terms


def _uncertainty(rows: Rows) -> Array:
    """What the point's backward error, or else rounding, amounts to in each row."""
    error = jnp.where(_is_off(rows) | (rows.terms == 0), 0, rows.violation / rows.terms)
    return (error.max(initial=0) + epsilon(error.dtype)) * rows.terms


def _least_nonzero(constants: Array) -> Array:
    """What a row without a constant can count on; infinite if there is none to drown."""
    return jnp.min(jnp.where(constants > 0, constants, jnp.inf), initial=jnp.inf)


def _is_off_by_noise_alone(
    rows: Rows, slopes: Slopes, greatest: Array, hidden: Array | float
) -> Array:
    """A row can be far off only if its unknowns are noise: no row with a constant needs them."""
    off, sizes = _is_off(rows), jnp.abs(slopes.moving)
    (involved,) = jax.vjp(slopes.magnitudes, sizes)[1](off.astype(sizes.dtype))
    # The margin for rounding can put a row far off only if its unknowns are this small.
    relative, eps = jnp.where(greatest > 0, sizes / greatest, 0), epsilon(sizes.dtype)
    noise = (involved > 0) & (relative <= 32 * eps / data_tolerance(sizes.dtype))
    # Prices collapse together, so what is about as small goes with them.
    noise |= relative <= jnp.minimum(1e3 * largest(jnp.where(noise, relative, 0)), 256 * eps)
    constants = significant(rows.constants)
    anchored, is_gross = (x > VISIBLE * rows.terms for x in (constants, rows.violation))
    misses = off & (rows.violation > hidden) & (anchored | (is_gross & (constants > 0)))
    share = slopes.magnitudes(jnp.where(noise, sizes, 0))
    needed = (anchored & ~off & (share > VISIBLE * rows.terms)) | (share > rows.room)
    return ~off.any() | ~(needed | misses).any()


def _is_on_a_ray(rows: Rows, slopes: Slopes) -> Array:
    """Whether a row's data are drowned by unknowns that could shrink together and change no row.

    With each unknown as its own unit, the point is a vector of ones. The constants explain the part
    of it that lies in the row space of the slopes.
    """
    terms = jnp.where(slopes.binding[:, None], slopes.matrix * slopes.moving[None, :], 0)
    sums = jnp.abs(terms).sum(axis=1, keepdims=True)
    shares = terms / jnp.where(sums > 0, sums, 1)
    ridge = diagonal_matrix(jnp.full(len(shares), 64 * epsilon(shares.dtype), shares.dtype))
    weights = jnp.linalg.solve(matmul(shares, shares.T) + ridge, shares.sum(axis=1))
    explained = jnp.minimum(jnp.abs(matvec(weights, shares)), 1)
    parts = jnp.stack([explained, jnp.where(explained > VISIBLE, explained, 0)])
    data, sure = jax.vmap(slopes.magnitudes)(parts * jnp.abs(slopes.moving)[None])
    # Without any data, every multiple of a solution is one.
    has_data = (significant(rows.constants) > 0) | (sure > 0)
    return (has_data & ~is_accurate(rows._replace(constants=rows.constants + data))).any()
