"""The default tolerance of every form, as one rule on the rows of its linearisation `Jz + c`.

1. Backward error: each violation is a small fraction of the terms that its row sums.
2. Rounding: a row may miss that by the rounding error of the largest unknown, in equilibrated
   units, if no row with a constant depends on the difference.
3. The data matter: only unknowns that the constants account for may dwarf a constant.

Only products with J and `|J|` are needed, so J may be a dense matrix or an operator.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jax.scipy.sparse.linalg import cg

from jaxcp._base.precision import data_tolerance, epsilon, relative_tolerance
from jaxcp._base.pytree import finite_or_zero
from jaxcp._forms.base import largest
from jaxcp._linalg.dense import diagonal_matrix, magnitude_matvec, matvec
from jaxcp._linalg.operators import Operator
from jaxcp._linalg.scaling import equilibrate
from jaxcp._verdict.base import Check
from jaxcp._verdict.tolerance import rounding_allowance, significant, zero_tolerance

VISIBLE = 0.01
"""A share of a row's terms, or of an unknown, that rounding cannot explain."""
_LOST = 0.05
"""A constant is lost once its row's error is this share of it, or visible beside the largest."""
_CG_STEPS = 50


class Rows(NamedTuple):
    """The conditions at one point. A slack row has only its `room`."""

    violation: Array
    terms: Array
    """`|J||z| + |c|`."""
    offsets: Array
    """c, with its signs."""
    constants: Array
    """`|c|`, and the terms of the unknowns that are held on a bound."""
    room: Array
    """What each row has to spare."""
    ceiling: Array | float = jnp.inf
    """The most that a row may be off."""

    @classmethod
    def of(
        cls,
        violation: Array,
        f: Array,
        terms: Array,
        offsets: Array,
        slack: Array,
        held: Array | None = None,
    ) -> "Rows":
        constants = jnp.abs(offsets) if held is None else jnp.abs(offsets) + held
        room = jnp.where(violation == 0, jnp.abs(f), 0)
        room = jnp.where(slack & (significant(constants) == 0), jnp.inf, room)
        terms, offsets, constants = (jnp.where(slack, 0, x) for x in (terms, offsets, constants))
        return cls(violation, terms, offsets, constants, room)


class Slopes(NamedTuple):
    """How the rows depend on the unknowns."""

    matrix: Array | Operator | Callable[[Array], Array]
    """J, or the product with it."""
    magnitudes: Callable[[Array], Array]
    """The product with `|J|`."""
    moving: Array
    """The unknowns that were computed, and zero for those that are held on a bound."""
    is_affine: Any = True

    @classmethod
    def of(cls, jacobian: Array | Operator, moving: Array, *, is_affine: bool = True) -> "Slopes":
        if isinstance(jacobian, Operator):
            return cls(jacobian, jacobian.magnitude, moving, is_affine)
        return cls(jacobian, lambda x: magnitude_matvec(jacobian, x), moving, is_affine)

    def product(self, x: Array) -> Array:
        if isinstance(self.matrix, Operator):
            return self.matrix @ x
        return self.matrix(x) if callable(self.matrix) else matvec(self.matrix, x)


def quick_check_rows(
    rows: Rows,
    f: Any,
    residual: Array,
    margin: Array,
    is_determined: Callable[[], Array] | None = None,
) -> Check:
    """`margin` is a rough allowance for rounding; only a point that needs none can be certain.
    `is_determined` may show that rule 3 holds although some row is not accurate."""
    keeps_data = ~is_lost(rows).any()
    exact = is_within(rows, 0).all() & keeps_data
    # A row without a constant is measured against the smallest one.
    least = jnp.min(jnp.where(rows.constants > 0, rows.constants, jnp.inf), initial=jnp.inf)
    own = rows._replace(constants=jnp.maximum(rows.constants, finite_or_zero(least)))
    certain = exact & is_accurate(own).all()
    if is_determined is not None:
        certain = lax.cond(exact & ~certain, is_determined, lambda: certain)
    sharp = (rows.violation <= data_tolerance(residual.dtype) * own.constants).all()
    check = Check.of(f, residual, is_within(rows, margin).all() & keeps_data)
    return check._replace(settled=exact & sharp, certain=certain)


def full_check_rows(
    rows: Rows,
    slopes: Slopes,
    greatest: Array,
    hidden: Array | float = 0.0,
    is_regular: Array | bool = False,
    rule_3: Callable[[Rows], Array] | None = None,
) -> Array:
    """The three rules.

    Args:
        rows: The conditions at the point.
        slopes: Their linearisation.
        greatest: In each unknown's units, the largest unknown whose rounding error can reach it.
        hidden: Each row's rounding error beyond what its terms show.
        is_regular: Whether a small Newton correction is known to exist, which implies rule 3.
        rule_3: What to call in the place of `data_matter`, which few points need.
    """
    sizes = jnp.stack([jnp.where(slopes.moving != 0, greatest, 0), greatest])
    reach, whole_reach = lax.map(slopes.magnitudes, sizes)
    rounded = zero_tolerance(rows.constants, whole_reach)
    rows = rows._replace(
        violation=jnp.maximum(rows.violation - rounded - hidden, 0),
        constants=jnp.where(rounded > 0, 0, rows.constants),
    )
    margin = rounding_allowance(rows.constants, reach)
    passes = is_within(rows, margin).all()
    # An iterative solve does not resolve constants that are this small beside the others.
    floor = jnp.where(is_regular, data_tolerance(reach.dtype) * largest(rows.constants), 0)
    passes &= _is_off_by_noise_alone(rows, slopes, greatest, rows.constants > floor)
    # What is plainly rounding says nothing of the error in the other rows.
    is_noise = (rows.violation <= margin / 8) & ~_is_off(rows)
    rows = rows._replace(violation=jnp.where(is_noise, 0, rows.violation))

    is_doubtful = passes & ~(is_regular | is_accurate(rows).all() & ~is_lost(rows).any())
    return lax.cond(is_doubtful, rule_3 or partial(data_matter, slopes), lambda _: passes, rows)


def data_matter(slopes: Slopes, rows: Rows) -> Array:
    """Rule 3, for rows that pass the other two."""
    conflict, is_on_ray = (
        partial(_lost_constants_conflict, rows, slopes),
        _is_on_a_ray(rows, slopes),
    )
    return ~lax.cond(is_lost(rows).any() & ~is_on_ray, conflict, lambda: is_on_ray)


def greatest_unknown(jacobian: Array | Operator, moving: Array) -> Array:
    """The largest unknown in equilibrated units, expressed in each unknown's own."""
    if isinstance(jacobian, Operator):
        # This scale is rough, and iterative solves spread their error in the user's units too.
        columns = lax.rsqrt(jacobian.scale())
        columns = jnp.where(jnp.isfinite(columns), columns, 1)
        return jnp.maximum(columns * largest(moving / columns), largest(moving))
    _, columns = equilibrate(jacobian)
    return columns * largest(moving / columns)


def accurate_rows(rows: Rows) -> Array:
    """Ones for the rows of an affine problem whose constants account for their unknowns."""
    return (is_accurate(rows) & (rows.terms > 0)).astype(rows.terms.dtype)


def is_within(rows: Rows, margin: Array | float) -> Array:
    """Which rows meet rule 1, with this margin."""
    allowed = relative_tolerance(rows.terms.dtype) * rows.terms + margin
    return (rows.violation <= jnp.minimum(allowed, rows.ceiling)) & jnp.isfinite(rows.terms)


def is_accurate(rows: Rows) -> Array:
    """The rows where the point's backward error, or else rounding, is small beside the constant."""
    return _backward_error(rows) * rows.terms <= data_tolerance(rows.terms.dtype) * rows.constants


def is_lost(rows: Rows) -> Array:
    """The rows whose error hides their c, unless that is so small that it may be rounding too.

    The worst backward error counts for every row, since a method can move a conflict to any.
    """
    size, dtype = jnp.abs(rows.offsets), rows.terms.dtype
    error, top = jnp.maximum(rows.violation, _backward_error(rows) * rows.terms), largest(size)
    is_hidden = error > jnp.minimum(_LOST * size, VISIBLE * top)
    return is_hidden & (size > data_tolerance(dtype) * top)


def _backward_error(rows: Rows) -> Array:
    """The worst row's, and at least the rounding error."""
    errors = jnp.where(_is_off(rows) | (rows.terms == 0), 0, rows.violation / rows.terms)
    return errors.max(initial=0) + epsilon(errors.dtype)


def _is_off(rows: Rows) -> Array:
    return rows.violation > data_tolerance(rows.terms.dtype) * rows.terms


def _is_off_by_noise_alone(
    rows: Rows, slopes: Slopes, greatest: Array, has_constant: Array
) -> Array:
    """Rule 2: a row may be far off only if no row with a constant needs its unknowns."""
    off, sizes = _is_off(rows), jnp.abs(slopes.moving)
    (involved,) = jax.vjp(slopes.magnitudes, sizes)[1](off.astype(sizes.dtype))
    # The margin for rounding can put a row far off only if its unknowns are this small.
    relative, eps = jnp.where(greatest > 0, sizes / greatest, 0), epsilon(sizes.dtype)
    noise = (involved != 0) & (relative <= 32 * eps / data_tolerance(sizes.dtype))
    # Prices collapse together, so unknowns of about the same size count as noise too.
    noise |= relative <= jnp.minimum(1e3 * largest(jnp.where(noise, relative, 0)), 256 * eps)
    share = slopes.magnitudes(jnp.where(noise, sizes, 0))
    is_needed = has_constant & (off | (share > VISIBLE * rows.terms))
    is_needed |= (rows.terms == 0) & (share > rows.room)
    return ~off.any() | ~is_needed.any()


def _is_on_a_ray(rows: Rows, slopes: Slopes) -> Array:
    """Whether a row's data are dwarfed by unknowns that could shrink together and change no row.

    With each unknown as its own unit, the point is a vector of ones. The constants account for the
    part of it that lies in the row space of J.
    """
    weights = jnp.where((rows.terms > 0) & ~_is_off(rows), 1 / rows.terms, 0)
    sums, sizes = slopes.product(slopes.moving), jnp.abs(slopes.moving)
    right = jnp.where(rows.constants > 0, weights * sums, 0)
    share = jnp.abs(_least_squares(slopes, weights, right, 64 * epsilon(right.dtype))[0])
    # A slack row accounts for as much of its unknowns as it needs to hold.
    terms, pull_back = jax.vjp(slopes.magnitudes, sizes)
    deficit = jnp.where((rows.terms == 0) & (terms > 0), jnp.abs(sums) - rows.room, 0)
    needed = sizes * pull_back(jnp.where(deficit > 0, deficit / terms / terms, 0))[0]
    parts = jnp.stack([share, *(jnp.where(x > VISIBLE, x, 0) for x in (share, needed))])
    explained, clearly, by_slack = lax.map(slopes.magnitudes, jnp.minimum(parts, 1) * sizes[None])
    data = jnp.where((rows.constants > 0) | (clearly > 0), rows.constants + explained, by_slack)
    # Without any data, every multiple of a solution is one.
    return ((data > 0) & ~is_accurate(rows._replace(constants=data))).any()


def _lost_constants_conflict(rows: Rows, slopes: Slopes) -> Array:
    """Whether the rows that hide their c, taken alone, cannot meet it without changing a sign."""
    is_inexact = ~is_accurate(rows._replace(constants=jnp.abs(rows.offsets)))
    is_inexact &= rows.room <= _backward_error(rows) * rows.terms
    weights, sizes = jnp.where(is_inexact, 1 / rows.terms, 0), jnp.abs(slopes.moving)
    right, eps = -weights * rows.offsets, epsilon(sizes.dtype)
    level = jnp.maximum(largest(right), eps**2)
    # An unknown as small as the lost constants can meet them too, if no larger one can.
    shares = sizes * jnp.abs(jax.vjp(slopes.magnitudes, sizes)[1](weights)[0])
    units = jnp.maximum(VISIBLE / jnp.maximum(shares, level), 1)
    scaled = slopes._replace(moving=units * slopes.moving)
    # The accurate rows that depend on such unknowns must keep their values.
    small = jnp.where(units > 1, slopes.moving, 0)
    reach = slopes.magnitudes((units - 1) * sizes)
    is_kept = ~is_inexact & (rows.terms > 0) & (reach > rows.terms)
    weights = jnp.where(is_kept, 1 / reach, weights)
    right = jnp.where(is_kept, weights * slopes.product(small), right) / level

    def refine(rest: Array, _: None) -> tuple[Array, Array]:
        return _least_squares(scaled, weights, rest, (256 * eps) ** 2)[::-1]

    # A second pass squares the share that the ridge leaves unmet, and leaves a conflict as it is.
    rest, changes = lax.scan(refine, right, length=2)
    is_met = ~is_lost(rows) | (jnp.abs(rest) <= _LOST**2 * jnp.abs(right))
    # A small unknown may be mostly error, so it gets a wide margin.
    change = changes.sum(axis=0) * units * jnp.maximum(level, _backward_error(rows))
    keeps_sign = change >= jnp.where(units > 1, -2 * VISIBLE, -1)
    return ~(is_met.all() & keeps_sign.all())


def _least_squares(
    slopes: Slopes, weights: Array, right: Array, ridge: float
) -> tuple[Array, Array]:
    """The shortest x that brings `weights * J(moving * x)` nearest to `right`, and the rest."""

    def product(x: Array) -> Array:
        return weights * slopes.product(slopes.moving * x)

    matrix = slopes.matrix
    if isinstance(matrix, Operator) and matrix.is_dense:
        matrix = matrix.todense()
    if not (isinstance(matrix, Operator) or callable(matrix)):
        shares = weights[:, None] * matrix * slopes.moving[None, :]
        stacked = jnp.vstack([shares.T, diagonal_matrix(jnp.full_like(right, ridge**0.5))])
        dual = cho_solve((jnp.linalg.qr(stacked, mode="r"), False), right)
        return matvec(dual, shares), ridge * dual
    _, pull_back = jax.vjp(product, slopes.moving)
    (gradient,) = pull_back(right)
    x, _ = cg(lambda x: pull_back(product(x))[0] + ridge * x, gradient, tol=1e-6, maxiter=_CG_STEPS)
    rest = right - product(x)
    # A ratio of prices looks like a constant, and early iterates let it account for both prices.
    has_converged = largest(pull_back(rest)[0]) <= 1e-4 * largest(gradient)
    return jnp.where(slopes.is_affine is not False or has_converged, x, 0), rest
