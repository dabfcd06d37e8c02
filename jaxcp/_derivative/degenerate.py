"""Which member of a complementary pair a derivative keeps at zero, where both are zero.

The usual member is kept: the multiplier, if there is one, so that a weakly active constraint does
not bind. There are two exceptions. If another solution makes the usual member positive, then its
partner is zero in both, and is kept at zero instead. And the rows that are kept must be
independent, so that they leave the solution no freedom that its other zero rows forbid.

Along a change of the data for which the solution is differentiable, both members stay zero. Any
independent choice then gives the true derivative.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.noise import noise
from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import select
from jaxcp._derivative.tableau import EQUATION, IGNORED, SIGNED, find_equalities, pivot
from jaxcp._forms.paired import Conditions
from jaxcp._forms.pairs import Pairs
from jaxcp._linalg.dense import SMALL, diagonal, diagonal_matrix, entry, matmul, matvec, pick
from jaxcp._linalg.least_norm import least_norm
from jaxcp._xla.deferred import revise_rarely
from jaxcp._xla.native import fits_a_kernel, native
from jaxcp._xla.stack import Stack, map_instances, on_stacks

FLOOR = 1e-12
"""The share of a sum that counts as rounding even in float64, since data are computed too."""


def rounding(dtype: Any, units: int) -> float:
    """A number of units of roundoff, as a share of a sum."""
    return max(units * epsilon(dtype), FLOOR)


def rank_tolerance(dtype: Any) -> float:
    """The angle below which a weakly active row depends on the others."""
    return epsilon(dtype) ** 0.5


class Linearised(NamedTuple):
    """The conditions near a solution, in units where each row has a length of about one."""

    matrices: Conditions
    values: Conditions
    terms: Conditions
    """The sums of the magnitudes that make up the values."""
    usual: Array
    """Where the first member is the usual one to keep at zero."""

    @classmethod
    def of_pairs(cls, form: Pairs, point: Array) -> Self:
        # Without multipliers, a member that is an unknown stands for one, or else the first does.
        singletons, rows = form.split(form.singletons), form.units.rows
        usual = (singletons.first | ~singletons.second) & (form.K.shape[1] == form.primal)
        parts = form.units.balance(form.K), rows * form.values(point), rows * form.terms(point)
        matrices, values, terms = map(form.split, parts)
        return cls(matrices, values, terms, usual)


def choose_active(problem: Any, point: Array, exists: Array) -> Array:
    """For each pair, whether to keep its first member at zero.

    The problem has the methods `small_members` and `linearise` of a `PairedRule`. Only an instance
    whose pairs do not all have exactly one small member pays for the second.
    """
    return on_stacks(partial(_choose_all))(lax.stop_gradient((problem, point, exists)))


@jax.jit
def _choose_all(stack: Stack) -> Array:
    def survey(instance: tuple[Any, Array, Array]) -> tuple[Array, Array]:
        problem, point, exists = instance
        first, second = problem.small_members(point)
        return first, (first == second).any() & exists

    first, doubtful = map_instances(survey, stack, is_native=fits_a_kernel(stack.example()))
    return revise_rarely(_choose, stack, first, doubtful) if first.size else first


def _choose(instance: tuple[Any, Array, Array], _: Array) -> Array:
    problem, point, _ = instance
    matrices, values, terms, usual = problem.linearise(point)
    first, second = problem.small_members(point)
    doubtful = first & second
    first = jnp.where(first == second, values.first <= values.second, first)

    # A random blend of a pair's two rows is independent of the rest, if either of them can be.
    (A, B), blend = Conditions.members(matrices, first[:, None]), blends(doubtful, point.dtype)
    held = jnp.concatenate([A + blend[:, None] * B, matrices.equations])
    inverse = _inverse(held)
    effects = matmul(jnp.concatenate([B, matrices.inequalities]), inverse)

    # The larger member is zero too if the residuals and the rounding of the held rows explain it.
    (smaller, larger), (own_terms, other_terms) = values.members(first), terms.members(first)
    residuals = jnp.abs(jnp.concatenate([smaller, values.equations]))
    sums = jnp.concatenate([own_terms + jnp.where(doubtful, other_terms, 0), terms.equations])
    spread = matvec(jnp.abs(effects), sums) + jnp.concatenate([other_terms, terms.inequalities])
    # To drop a multiplier that is real would do more harm than to keep one that is rounding.
    shares = jnp.where(first == usual, rounding(point.dtype, 16), rounding(point.dtype, 2))
    shares = jnp.pad(
        shares, (0, len(values.inequalities)), constant_values=rounding(point.dtype, 16)
    )
    errors = 2 * matvec(jnp.abs(effects), residuals) + shares.astype(point.dtype) * spread
    is_zero = jnp.concatenate([larger, values.inequalities]) <= errors
    count = len(first)
    degenerate = doubtful & is_zero[:count]

    def examine() -> Array:
        effect = jnp.where(doubtful[None, :], effects[:, :count], 0)
        others, sides = jnp.split(effect, [count])
        own = diagonal_matrix(doubtful.astype(point.dtype)) - blend[:, None] * others
        keeps = jnp.where(degenerate, usual, first)
        kept, partners = select((keeps == first)[:, None], (own, others), (others, own))
        sides = jnp.where(is_zero[count:, None], sides, 0)
        return keeps ^ swaps(kept, partners, sides, doubtful, degenerate, rank_tolerance(own.dtype))

    return lax.cond(degenerate.any(), examine, lambda: first)


def blends(doubtful: Array, dtype: Any) -> Array:
    return jnp.where(doubtful, 0.5 + noise(len(doubtful), 0, dtype), 0)


def swaps(
    kept: Array, partners: Array, sides: Array, doubtful: Array, degenerate: Array, tolerance: float
) -> Array:
    """The degenerate pairs whose partner must be held at zero, in the place of the usual member.

    The matrices give the change in each member, and in each tight inequality, for a change in each
    doubtful pair's blend, while all the other conditions hold.
    """
    count = len(kept)

    def search(kept: Array, partners: Array, sides: Array, *masks: Array) -> Array:
        doubtful, degenerate = masks
        certain, rows = doubtful & ~degenerate, jnp.concatenate([kept, partners, sides])
        own = jnp.where(degenerate, SIGNED, jnp.where(doubtful, jnp.int32(EQUATION), IGNORED))
        others = jnp.where(degenerate, jnp.int32(EQUATION), IGNORED)
        kinds = jnp.pad(jnp.concatenate([own, others]), (0, len(sides)), constant_values=SIGNED)
        cone = find_equalities(rows, kinds, tolerance)
        rises = degenerate & (cone.sizes()[:count] > tolerance)
        order = jnp.where(certain, 2, rises.astype(jnp.int32))

        def replace_blend(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rows, waiting, swapped = state
            pair, _ = pick(order << 24, waiting)
            column, is_pair = entry(rows, pair, 1), jnp.arange(count, dtype=jnp.int32) == pair
            keeps, swaps = (jnp.abs(entry(column, pair + k)) > tolerance for k in (0, count))
            swaps &= entry(degenerate, pair) & (entry(rises, pair) | ~keeps)
            rows = pivot(rows, jnp.where(swaps, pair + count, pair), pair, keeps | swaps)
            return rows, waiting & ~is_pair, swapped | (is_pair & swaps)

        start = rows[: 2 * count], doubtful, jnp.zeros_like(doubtful)
        return lax.while_loop(lambda state: state[1].any(), replace_blend, start)[2]

    data = kept, partners, sides, doubtful, degenerate
    if count <= SMALL:
        return (native(search) if fits_a_kernel(jnp.concatenate(data[:3])) else search)(*data)

    def is_regular(rows: Array) -> Array:
        rows = jnp.where(doubtful[:, None], rows, jnp.eye(count, dtype=rows.dtype))
        return jnp.abs(diagonal(lax.linalg.lu(rows)[0])).min() > tolerance

    # Two factorisations show far sooner than pivoting that there is nothing to find.
    is_plain = is_regular(kept) & is_regular(jnp.where(degenerate[:, None], partners, kept))
    return lax.cond(is_plain, lambda *_: jnp.zeros_like(doubtful), search, *data)


def _inverse(matrix: Array) -> Array:
    """Or else the pseudoinverse, as where solutions stay clear of the bounds and are not unique."""
    (m, n), size = matrix.shape, max(matrix.shape)
    square = jnp.pad(matrix, ((0, size - m), (0, size - n)))
    identity = jnp.eye(size, dtype=matrix.dtype)
    inverse = jnp.linalg.inv(square)
    is_regular = (jnp.abs(inverse) < epsilon(matrix.dtype) ** -0.7).all()
    return lax.cond(is_regular, lambda: inverse, lambda: least_norm(square, identity))[:n, :m]
