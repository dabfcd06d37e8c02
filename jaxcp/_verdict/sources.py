"""Trace the size of each unknown back to a constant of the problem.

A large constant explains large unknowns only in the rows that it reaches. A row whose error is
small beside its constant vouches for its unknowns, and their terms then count as constants in the
other rows. The unknowns that are left over cancel in every row that holds them: they lie on a ray.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import data_tolerance, epsilon, relative_tolerance
from jaxcp._verdict.tolerance import least_nonzero, significant

_MOST_LINKS = 16  # each costs two passes over the matrix, and a band has as many as it has rows


def has_unexplained_row(
    magnitudes: Callable[[Array], Array],
    constants: Array,
    sizes: Array,
    free: Array,
    values: Array,
    terms: Array,
) -> Array:
    """Whether unknowns on a ray drown what else a row holds.

    `magnitudes` multiplies by the absolute matrix, and `sizes` are the absolute unknowns. `values`
    and `terms` are the rows' own, but `terms` is zero for those that need no test.
    """
    dtype, binding = terms.dtype, terms > 0
    # A value beyond the relative tolerance is noise from elsewhere, which has its own test.
    error = jnp.minimum(jnp.abs(values), relative_tolerance(dtype) * terms)
    needed = (error + epsilon(dtype) * terms) / data_tolerance(dtype)
    constants = jnp.where(binding, significant(constants), 0)
    smallest = least_nonzero(constants)

    def is_doubtful(data: Array) -> Array:
        return needed > jnp.where(data > 0, data, smallest)

    def follow(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        links, data, _ = loop
        (support,) = jax.vjp(magnitudes, sizes)[1]((binding & (needed <= data)).astype(dtype))
        reached = constants + magnitudes(jnp.where(free & (support == 0), 0, sizes))
        return links + 1, reached, (reached > data).any()

    _, data, growing = lax.while_loop(
        lambda loop: (loop[0] < _MOST_LINKS) & loop[2] & is_doubtful(loop[1]).any(),
        follow,
        (jnp.int32(0), constants, jnp.array(True)),
    )
    # Without any constant, every multiple of a solution is one.
    return ~growing & ((needed > data) & (data > 0)).any()
