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
from jaxcp._linalg.dense import matmul, matvec
from jaxcp._linalg.least_squares import damped_least_squares

Pairs = Any  # a `jaxcp._forms.pairs.Pairs`, whose module builds on this one

_NEWTON_STEPS = 40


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
    data = lax.stop_gradient((form, point, zero[0], doubtful))
    return on_stacks(partial(_settle_stack, as_pairs))(data)


def _settle_stack(as_pairs: Callable[[Any], Pairs], stack: Stack) -> Array:
    *_, pinned, doubtful = stack.tree
    pinned = jnp.broadcast_to(pinned, (*stack.shape, pinned.shape[-1]))
    if pinned.size == 0 or (is_concrete(doubtful) and not doubtful.any()):
        return pinned
    return _settle_doubtful(as_pairs, stack, pinned, jnp.broadcast_to(doubtful, stack.shape))


@partial(jax.jit, static_argnums=0)
def _settle_doubtful(
    as_pairs: Callable[[Any], Pairs], stack: Stack, pinned: Array, doubtful: Array
) -> Array:
    def settle(instance: tuple[Any, ...], _: Array) -> Array:
        return _settle(as_pairs(instance[0]), instance[1])

    return revise_instances(settle, stack, pinned, doubtful)


def _settle(form: Pairs, point: Array) -> Array:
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
    and the signed ones nonnegative. Rows of K have length one.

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
