"""Which member of a complementary pair a derivative keeps at zero, where both are zero.

The usual member is held: the multiplier, if there is one, so that a constraint that touches without
pushing pins nothing. But multipliers need not be unique. If some other solution makes the usual
member positive, then its partner is zero in all of them, and it is the partner that must be held.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon, relative_tolerance
from jaxcp._base.pytree import is_concrete
from jaxcp._batch.stack import Stack, on_stacks, revise_instances
from jaxcp._forms.base import largest
from jaxcp._linalg.block import masked
from jaxcp._linalg.dense import diagonal, diagonal_matrix, magnitude_matvec, matmul, matvec
from jaxcp._linalg.least_squares import damped_least_squares
from jaxcp._linalg.scaling import equilibrate

Pairs = Any  # a `jaxcp._forms.pairs.Pairs`, whose module builds on this one

_NEWTON_STEPS = 40
_NOISE = 16  # units of rounding


def resolution(dtype: Any) -> float:
    """A row below this share of what it could reach is zero, as far as derivatives can tell."""
    return max(8 * epsilon(dtype), relative_tolerance(jnp.float64))


def pinned_members(
    form: Any,
    as_pairs: Callable[[Any], Pairs],
    point: Array,
    exists: Array,
    zero: tuple[Array, Array],
) -> Array:
    """Where the first member is held. `zero` marks the first and second members that may be zero.

    Only an instance in which that leaves a pair undecided is assembled and examined.
    """
    doubtful = exists & (zero[0] == zero[1]).any()
    return _where_doubtful(_settle_pairs, as_pairs, (form, point), zero[0], doubtful)


def moving_unknowns(
    jacobian: Array, z: Array, f: Array, bounds: tuple[Array, Array], exists: Array
) -> Array:
    """Those of a box problem: the ones that this solution or another keeps clear of the bounds."""
    below, above = z - bounds[0], bounds[1] - z
    gaps, size = jnp.minimum(below, above), largest(z)
    reach = magnitude_matvec(jacobian, jnp.ones_like(z)) * size
    touches = (gaps <= _NOISE * epsilon(z.dtype) * size) & (below + above > 0)
    touches &= jnp.abs(f) <= resolution(z.dtype) * reach
    inward = jnp.where(touches, jnp.sign(above - below), 0)
    data = jacobian, z, gaps, inward
    return _where_doubtful(_settle_box, None, data, gaps > 0, exists & touches.any())


def _where_doubtful(
    settle: Callable[..., Array], setting: Any, data: Any, usual: Array, doubtful: Array
) -> Array:
    """`usual`, or in the doubtful instances alone `settle(setting, *data, usual)`."""
    instance = lax.stop_gradient((data, usual, doubtful))
    return on_stacks(partial(_settle_stack, settle, setting))(instance)


def _settle_stack(settle: Callable[..., Array], setting: Any, stack: Stack) -> Array:
    _, usual, doubtful = stack.tree
    usual = jnp.broadcast_to(usual, (*stack.shape, usual.shape[-1]))
    if usual.size == 0 or (is_concrete(doubtful) and not doubtful.any()):
        return usual
    return _settle_doubtful(settle, setting, stack, usual, jnp.broadcast_to(doubtful, stack.shape))


@partial(jax.jit, static_argnums=(0, 1))
def _settle_doubtful(
    settle: Callable[..., Array], setting: Any, stack: Stack, usual: Array, doubtful: Array
) -> Array:
    def one(instance: tuple[Any, ...], usual: Array) -> Array:
        return settle(setting, *instance[0], usual)

    return revise_instances(one, stack, usual, doubtful)


def _settle_box(
    _: None, jacobian: Array, z: Array, gaps: Array, inward: Array, free: Array
) -> Array:
    """`inward` is the sign of the way into the box where f vanishes at a bound, and else zero."""
    tight, jacobian = free | (inward != 0), jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    # A gap that no row would miss is rounding.
    block, noise = masked(jacobian, tight), _NOISE * epsilon(z.dtype) * jnp.abs(z)
    missed = jnp.abs(block) * gaps[None, :] > magnitude_matvec(jacobian, noise)[:, None]
    free &= (inward == 0) | missed.any(axis=0)
    inward = jnp.where(free, 0, inward)
    rows, columns = equilibrate(block)
    block = rows[:, None] * block * columns[None, :] + diagonal_matrix((~tight).astype(rows.dtype))

    def examine() -> Array:
        held = jnp.arange(2 * len(free)) < len(free)
        K, signed = jnp.concatenate([block, diagonal_matrix(inward)]), jnp.tile(inward != 0, 2)
        return free | _must_be_free(K, held, signed & ~held)[len(free) :]

    # Only a singular block has other solutions, and elimination shows that far sooner than an SVD.
    is_regular = jnp.abs(diagonal(lax.linalg.lu(block)[0])).min() > epsilon(rows.dtype) ** 0.5
    return lax.cond(is_regular, lambda: free, examine)


def _settle_pairs(as_pairs: Callable[[Any], Pairs], stated: Any, point: Array, _: Array) -> Array:
    form = as_pairs(stated)
    first, second, inequalities, equations = form.split(form.is_tight(point))
    values, both = form.split(form.units.rows * form.values(point)), first & second
    smaller = jnp.where(first == second, values[0] <= values[1], first)
    # Without multipliers, a member that is an unknown of its own stands for one, or else the first.
    bare = form.split(form.bare)
    usual = (bare.first | ~bare.second) & (form.K.shape[1] == form.primal)
    pinned = jnp.where(both, usual, smaller)

    def examine() -> Array:
        partner, never = jnp.where(both, ~usual, pinned), jnp.zeros_like(inequalities)
        held = jnp.concatenate([partner, ~partner, never, jnp.ones_like(equations)])
        signed = jnp.concatenate(
            [both & pinned, both & ~pinned, inequalities, ~jnp.ones_like(equations)]
        )
        rises = form.split(_must_be_free(form.units.balance(form.K), held, signed))
        return pinned ^ (rises[0] | rises[1])

    return lax.cond(both.any(), examine, lambda: pinned)


def _must_be_free(K: Array, held: Array, signed: Array) -> Array:
    """The `signed` rows that some direction makes positive, while it keeps the `held` rows zero
    and the signed ones nonnegative. Rows of K have a length of about one.

    A row that can move alone is left out: its partner only repeats conditions that hold already.
    """
    eps = epsilon(K.dtype)
    _, values, right = jnp.linalg.svd(jnp.where(held[:, None], K, 0), full_matrices=False)
    spanned = jnp.where(values[:, None] > 8 * len(K) ** 0.5 * eps * values[0], right, 0)
    moving = jnp.where(signed[:, None], K - matmul(matmul(K, spanned.T), spanned), 0)
    left, values, _ = jnp.linalg.svd(moving, full_matrices=False)
    span = jnp.where(values[None, :] > eps**0.5, left, 0)
    share = (span * span).sum(axis=1)
    span = jnp.where(share[:, None] > eps**0.5, span * lax.rsqrt(share)[:, None], 0)

    def climb(_: Array, heights: Array) -> Array:
        """Newton's step for `sum exp(-heights)`, under which the rows that can rise do for ever."""
        roots = jnp.exp(-heights / 2)
        rise = matvec(
            span, damped_least_squares(roots[:, None] * span, roots, jnp.full((), eps, K.dtype))
        )
        fall = largest(jnp.minimum(rise, 0) / (1 + jnp.maximum(heights, 0)))
        return heights + rise / jnp.maximum(fall, 1)

    heights = lax.fori_loop(0, _NEWTON_STEPS, climb, jnp.zeros_like(share))
    return (jnp.exp(-heights) < eps**0.5) & (share < 1 - eps**0.5)
