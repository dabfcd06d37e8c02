"""Which member of a complementary pair a derivative keeps at zero, where both are zero.

The usual member is held: the multiplier, if there is one, so that a constraint that touches without
pushing pins nothing. But multipliers need not be unique. If some other solution makes the usual
member positive, then its partner is zero in all of them, and it is the partner that must be held.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._forms.base import largest
from jaxcp._forms.paired import resolution
from jaxcp._forms.pairs import Pairs
from jaxcp._linalg.block import masked
from jaxcp._linalg.dense import diagonal, diagonal_matrix, magnitude_matvec, matmul, matvec
from jaxcp._linalg.least_squares import damped_least_squares
from jaxcp._linalg.operators import Dense, Operator
from jaxcp._linalg.scaling import equilibrate
from jaxcp._xla.deferred import revise_rarely
from jaxcp._xla.native import fits_a_kernel
from jaxcp._xla.stack import Stack, map_instances, on_stacks

_Survey = Callable[..., tuple[Array, Array]]
_Settle = Callable[..., Array]

_NEWTON_STEPS = 40
_LONGEST_CHAIN = 16
_NEEDED = 1e-3  # a share of a row's terms that no error in a solution explains


def _noise(dtype: Any) -> float:
    """The share of a sum that a solver's rounding can leave in an unknown which should be zero."""
    return max(16 * epsilon(dtype), 1e-12)


class Linearised(NamedTuple):
    """A box problem near its solution z, where f is `jacobian @ z + constant`."""

    jacobian: Array
    constant: Array
    z: Array
    lower: Array
    upper: Array

    @property
    def gaps(self) -> Array:
        return jnp.minimum(self.z - self.lower, self.upper - self.z)

    def inward(self) -> Array:
        """The sign of the way into the box where f vanishes at a bound, and else zero."""
        jacobian, constant, z, lower, upper = self
        size, f = largest(z), matvec(jacobian, z) + constant
        reach = magnitude_matvec(jacobian, jnp.ones_like(z)) * size
        touches = (self.gaps <= _noise(z.dtype) * size) & (lower < upper)
        touches &= jnp.abs(f) <= resolution(z.dtype) * reach
        return jnp.where(touches, jnp.sign((upper - z) - (z - lower)), 0)


def pinned_members(rule: Any, point: Array, exists: Array) -> Array:
    """Where the first member of a `Paired` form is held."""
    return _decide(_survey_pairs, _settle_pairs, (rule, point), exists)


def moving_unknowns(box: Linearised, exists: Array) -> Array:
    """The unknowns that this solution or another keeps clear of the bounds."""
    return _decide(_survey_box, _settle_box, (box,), exists)


def is_tight(form: Pairs, point: Array) -> Array:
    """Which rows are zero at a solution, to within its accuracy."""
    (rows, columns), values = form.units, form.units.rows * form.values(point)
    reach = rows * form.terms(columns * largest(point / columns))
    tight = values <= resolution(point.dtype) * reach + 4 * largest(form.misfit(values))
    # An unknown that a row's constant needs is not zero, however large the others are.
    terms = form.terms(point)
    attention = jnp.where(jnp.abs(form.c) > _NEEDED * terms, 1 / terms, 0)
    needed = jnp.abs(point) * matvec(attention, jnp.abs(form.K)) > _NEEDED
    return tight & ~(form.bare & (values > 0) & ((form.K != 0) & needed[None, :]).any(axis=1))


def is_rounding(jacobian: Operator, constant: Array, z: Array, gaps: Array) -> Array:
    """The unknowns that could all move to their bounds, or else to zero, unnoticed by any row.

    A row that holds nothing else notices nothing, until one of its unknowns proves to be needed.
    Where that goes on for long, as along the tail of a decaying solution, none counts as rounding.
    """
    sizes, noise = jnp.abs(z), _noise(z.dtype)
    gaps = jnp.where(jnp.isinf(gaps), sizes, gaps)

    def narrow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        faint, _, links = state
        moved = jnp.where(faint, gaps, 0)
        terms, lost = lax.map(jacobian.magnitude, jnp.stack([jnp.abs(sizes - moved), moved]))
        terms += jnp.abs(constant)
        attention = jnp.where(terms > noise * lost, 1 / terms, 0)
        needed = faint & ~(moved * jacobian.transposed_magnitude(attention) <= noise)
        return faint & ~needed, needed.any(), links + 1

    faint = (gaps > 0) & (gaps <= noise * largest(z))
    faint, is_unsettled, _ = lax.while_loop(
        lambda state: state[1] & (state[2] < _LONGEST_CHAIN),
        narrow,
        (faint, faint.any(), jnp.int32(0)),
    )
    return faint & ~is_unsettled


def _decide(survey: _Survey, settle: _Settle, data: Any, exists: Array) -> Array:
    """`survey(*data)` gives a quick answer, and whether to doubt it. Only then is `settle` run."""
    return on_stacks(partial(_decide_stack, survey, settle))(lax.stop_gradient((data, exists)))


@partial(jax.jit, static_argnums=(0, 1))
def _decide_stack(survey: _Survey, settle: _Settle, stack: Stack) -> Array:
    def quickly(instance: tuple[Any, Array]) -> tuple[Array, Array]:
        answer, is_doubtful = survey(*instance[0])
        return answer, is_doubtful & instance[1]

    answers, doubtful = map_instances(quickly, stack, is_native=fits_a_kernel(stack.example()))
    if answers.size == 0:
        return answers
    return revise_rarely(settle, stack, answers, doubtful)


def _survey_box(box: Linearised) -> tuple[Array, Array]:
    return box.gaps > 0, box.inward().any()


def _survey_pairs(rule: Any, point: Array) -> tuple[Array, Array]:
    first, second = rule.zero_members(point)
    return first, (first == second).any()


def _settle_box(instance: tuple[tuple[Linearised], Array], _: Array) -> Array:
    ((box,), _) = instance
    inward = box.inward()
    tight = (box.gaps > 0) | (inward != 0)
    is_noise = is_rounding(Dense(box.jacobian), box.constant, box.z, box.gaps)
    free = (box.gaps > 0) & ~((inward != 0) & is_noise)
    block, inward = masked(box.jacobian, tight), jnp.where(free, 0, inward)
    rows, columns = equilibrate(block)
    block = rows[:, None] * block * columns[None, :] + diagonal_matrix((~tight).astype(rows.dtype))

    def examine() -> Array:
        held = jnp.arange(2 * len(free)) < len(free)
        K, signed = jnp.concatenate([block, diagonal_matrix(inward)]), jnp.tile(inward != 0, 2)
        return free | _must_be_free(K, held, signed & ~held)[len(free) :]

    # Only a singular block has other solutions, and elimination shows that far sooner than an SVD.
    is_regular = jnp.abs(diagonal(lax.linalg.lu(block)[0])).min() > epsilon(rows.dtype) ** 0.5
    return lax.cond(is_regular, lambda: free, examine)


def _settle_pairs(instance: tuple[tuple[Any, Array], Array], _: Array) -> Array:
    (paired, point), _ = instance
    form = paired.form.as_pairs()
    first, second, inequalities, equations = form.split(is_tight(form, point))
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

    has_company = both.sum() + inequalities.sum() > 1
    return lax.cond(both.any() & has_company, examine, lambda: pinned)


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

    is_tied = (share > eps**0.5) & (share < 1 - eps**0.5)
    steps = jnp.where(is_tied.any(), jnp.int32(_NEWTON_STEPS), 0)
    heights = lax.fori_loop(jnp.int32(0), steps, climb, jnp.zeros_like(share))
    return (jnp.exp(-heights) < eps**0.5) & is_tied
