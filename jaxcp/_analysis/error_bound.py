"""`error_bound`: how far a point is from the solution, without knowing the solution.

Each problem has a residual r with `r = S e`, where e is the error and S is some mixture of the
problem's matrices. Bounds on all such S, and on their inverses, turn |r| into bounds on |e|.
"""

import math
import numbers
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.labels import labels_in
from jaxcp._base.precision import epsilon
from jaxcp._forms.large import OperatorBox
from jaxcp._forms.piecewise import Piecewise
from jaxcp._linalg import enclosures
from jaxcp._linalg.derived import Mixture
from jaxcp._linalg.enclosures import norm_above, norm_below, off_diagonal, rounding
from jaxcp._linalg.operators import Dense, Stored
from jaxcp._linalg.sparse import largest_entries
from jaxcp._problems.base import Problem
from jaxcp._problems.extended_horizontal import ExtendedHorizontalLCP
from jaxcp._problems.horizontal import HorizontalLCP
from jaxcp._problems.lcp import LCP


class ErrorBounds(NamedTuple):
    lower: Array
    upper: Array


def error_bound(problem: Problem, z: Any, norm: float = math.inf) -> ErrorBounds:
    """Bounds `(lower, upper)` on the distance from `z` to the solution, rounding included.

    They are the best whose conditions could be verified. The upper bound is infinite if none
    applies; a finite one also proves that there is exactly one solution. For the horizontal
    problems, the error of an entry is the sum of the errors of its parts, such as
    `|w - w*| + sum |x_i - x_i*|`. Works under `jit` and `vmap`, and has a derivative of zero.

    Args:
        problem: An `LCP` with a dense or sparse M, an `ExtendedHorizontalLCP`, or a square
            `HorizontalLCP` without Q.
        z: Any point in the form of `Solution.z`. It need not be feasible.
        norm: 1, 2 or `inf`.
    """
    if not isinstance(norm, numbers.Real) or norm not in (1, 2, math.inf):
        raise ValueError(f"norm must be 1, 2 or inf, but is {norm!r}")
    if not isinstance(problem, LCP | ExtendedHorizontalLCP | HorizontalLCP):
        raise TypeError(
            "problem must be an LCP, an ExtendedHorizontalLCP or a HorizontalLCP, but got "
            + type(problem).__name__
        )
    if z is None:
        raise TypeError("z must be a point in the form of Solution.z, but got None")
    problem._aligned(labels_in(z=z))
    z = problem._guess(z, "z") if isinstance(problem, LCP) else z
    if (axis := problem._batch_axis(z)) is not None:
        return jax.vmap(partial(error_bound, norm=norm), axis.in_axes)(axis.problem, axis.z0)
    if isinstance(problem, LCP):
        M = Dense(problem.M) if isinstance(problem.M, jax.Array) else problem.M
        if not isinstance(M, Stored):
            raise TypeError("error_bound needs the entries of M, but M is a function")
        box = OperatorBox(M, problem.q, problem._lower, problem._upper)
        return _bounds(float(norm), box, z)
    if isinstance(problem, ExtendedHorizontalLCP):
        return _bounds(float(norm), problem._form(), problem._guess(z, "z"))
    rows, size = problem.M.shape
    if rows != size or (problem.Q is not None and problem.Q.size):
        raise ValueError("error_bound needs a HorizontalLCP with square M and N, and without Q")
    x, y = jnp.split(problem._guess(z), 2)
    matrices = Dense(problem.N), Dense(problem.M)
    form = Piecewise(matrices, -problem.q, jnp.zeros((0, size), x.dtype))
    return _bounds(float(norm), form, jnp.concatenate([-y, x]))


@partial(jax.jit, static_argnums=0)
def _bounds(norm: float, form: Any, point: Array) -> ErrorBounds:
    form, point = lax.stop_gradient((form, point))
    if not point.size:
        return ErrorBounds(*jnp.zeros(2, point.dtype))
    lower, uppers = (_of_pieces if isinstance(form, Piecewise) else _of_box)(norm, form, point)
    sound = form.is_valid() & jnp.isfinite(point).all()
    upper = reduce(jnp.fmin, uppers, jnp.array(jnp.inf, point.dtype))
    slack = 8 * epsilon(point.dtype)
    return ErrorBounds(
        jnp.where(sound & (lower > 0) & (lower < jnp.inf), lower * (1 - slack), 0),
        jnp.where(sound, upper * (1 + slack), jnp.inf),
    )


def _of_pieces(norm: float, form: Piecewise, given: Array) -> tuple[Array, list[Array]]:
    """Theorems 4.1 to 4.3 of the source paper: each column of S mixes those of the matrices."""
    matrices, point, ones = form.matrices, form.advance(given, 0.0), jnp.ones_like(form.q)
    pieces, eps = form.pieces(point), epsilon(point.dtype)
    # A point that is not complementary is measured by the complementary one with the same y.
    detour = jnp.abs(pieces - form.pieces(given)).sum(axis=0)
    y_noise = jnp.where(detour > 0, len(pieces) * eps * jnp.abs(form.pieces(given)).sum(axis=0), 0)
    size = jnp.abs(form.evaluate(point))
    terms = Mixture(matrices, jnp.abs(pieces)).magnitude(ones) + jnp.abs(form.q)
    noise = rounding(matrices, terms)
    most, least = size + noise, jnp.maximum(size - noise, 0)

    magnitudes = [H.absolute() for H in matrices]
    by_columns = jnp.stack([enclosures.column_sums(H) for H in magnitudes])
    by_rows = enclosures.row_sums(_largest(magnitudes))
    lower = norm_below(least, norm) / _induced(norm, by_columns.max(), by_rows.max())

    diagonals = jnp.stack([H.diagonal() for H in matrices])
    one_sign = ((diagonals > 0).all(axis=0) | (diagonals < 0).all(axis=0)).all()
    diagonals = jnp.abs(diagonals)
    couplings = [
        off_diagonal(H).scaled(ones, 1 / L) for H, L in zip(matrices, diagonals, strict=True)
    ]
    entrywise = enclosures.dominated_solution(ones, _largest(couplings), most)
    margin = (2 * diagonals - by_columns).min()
    uppers = [
        jnp.where(one_sign, norm_above(entrywise / diagonals.min(axis=0), norm), jnp.inf),
        jnp.where(one_sign & (margin > 0), norm_above(most, 1) / margin, jnp.inf),
    ]
    if enclosures.can_enumerate(len(matrices), len(ones)):
        stacked = jnp.stack([H.todense() for H in matrices])
        uppers.append(enclosures.over_all_choices(stacked, most, norm, by_rows=False))
    extra = norm_above(detour * (1 + len(pieces) * eps), norm)
    return lower - norm_above(y_noise, norm), [upper + extra for upper in uppers]


def _of_box(norm: float, form: Any, z: Array) -> tuple[Array, list[Array]]:
    """The same by rows: with L the diagonal, r is the natural residual of `L^-1 f`, times L, and
    each row of S mixes those of L and M. That bounds the error of z itself, whatever the bounds."""
    M, eps = form.M, epsilon(z.dtype)
    f, positive = form.evaluate(z), M.diagonal() > 0
    L = jnp.where(positive, M.diagonal(), M.scale())
    noise = rounding([M], M.magnitude(jnp.abs(z)) + jnp.abs(form.q))
    low, high = (form.natural_residual(z, each / L) for each in (f - noise, f + noise))
    tiny = float(jnp.finfo(z.dtype).tiny)
    most = jnp.maximum(-low, high) * (1 + 4 * eps) + tiny
    least = jnp.maximum(jnp.maximum(low, -high), 0) * (1 - 4 * eps)

    coupling = off_diagonal(M)
    own = jnp.maximum(jnp.abs(M.diagonal()) / L, 1)
    slopes: Any = coupling.scaled(1 / L, M.ones, own)
    size = _induced(norm, enclosures.column_sums(slopes).max(), enclosures.row_sums(slopes).max())

    entrywise = enclosures.dominated_solution(L, coupling, L * most * (1 + eps))
    uppers = [jnp.where(positive.all(), norm_above(entrywise, norm), jnp.inf)]
    if enclosures.can_enumerate(2, len(z)):
        stacked = jnp.stack([jnp.diag(L), M.todense()])
        uppers.append(enclosures.over_all_choices(stacked, L * most, norm, by_rows=True))
    if M.is_dense:
        # One projection reaches a point of the box whose violation is (L - M) times the residual.
        violation = coupling @ most
        violation += rounding([M], violation)
        rest = norm_above(violation, 2) / enclosures.least_eigenvalue(M.todense())
        rest *= len(z) ** 0.5 if norm == 1 else 1
        uppers.append(jnp.where(positive.all(), norm_above(most, norm) + rest, jnp.inf))
    return norm_below(least, norm) / size, uppers


def _largest(matrices: list[Any]) -> Stored:
    if all(each.is_dense for each in matrices):
        return Dense(reduce(jnp.maximum, (each.todense() for each in matrices)))
    return largest_entries(matrices)


def _induced(norm: float, by_columns: Array, by_rows: Array) -> Array:
    """A bound on a matrix's norm, from its 1-norm and its inf-norm."""
    if norm == 2:
        return jnp.sqrt(by_columns) * jnp.sqrt(by_rows)
    return by_columns if norm == 1 else by_rows
