"""Directions of negative curvature within a polyhedral cone.

Whether one exists is NP-hard to decide. The search is complete for a dense matrix and a cone of few
inequalities, and otherwise tries some of the faces. A direction that it returns is always valid.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.noise import noise
from jaxcp._base.precision import epsilon, relative_tolerance
from jaxcp._linalg.dense import diagonal_matrix, matmul, matvec
from jaxcp._linalg.operators import MatrixFree, Operator

_GUESSES, _DEPTH = 6, 12
_MOST_TO_ENUMERATE = 8  # inequalities, for whose 2^8 faces there is time
_CONJUGATE_GRADIENT_STEPS = 2000


class Cone(NamedTuple):
    """The directions d that change only `free` entries, with `side * d >= 0`, and for which `Ad` is
    zero in the `held` rows and not negative in the `tight` ones."""

    free: Array
    side: Array
    held: Array
    tight: Array


def is_semidefinite(matrix: Array, diagonal: Array | None = None) -> Array:
    """True only if the symmetric matrix is so once its diagonal, or the given one, is added to it
    times the tolerance. Rounding may make this False for a singular matrix."""
    if not matrix.shape[-1]:
        return jnp.ones(matrix.shape[:-2], bool)
    is_diagonal = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=bool), matrix.shape)
    own = matrix if diagonal is None else diagonal[:, None]
    tiny = float(jnp.finfo(matrix.dtype).tiny)
    shifted = matrix + jnp.where(
        is_diagonal, relative_tolerance(own.dtype) * jnp.abs(own) + tiny, 0
    )
    # The transpose is the layout that LAPACK takes, which spares a copy.
    return lax.linalg.cholesky(shifted.mT, symmetrize_input=False)[..., -1, -1] > 0


def is_semidefinite_on(H: Array, A: Array, cone: Cone) -> Array:
    """A quick test that can only confirm: it adds a penalty on the held rows to H."""
    H = jnp.where(cone.free[:, None] & cone.free[None, :], H, 0)
    sizes = jnp.abs(H).max(axis=1)
    scale = _inverse_root(jnp.where(sizes > 0, sizes, sizes.max()))
    rows = jnp.where(cone.held[:, None], _normalised(A * scale[None, :]), 0)
    rows, H = jnp.where(cone.free[None, :], rows, 0), scale[:, None] * H * scale[None, :]
    return is_semidefinite((H + H.T) / 2 + 32 * matmul(rows.T, rows), jnp.diagonal(H))


def negative_curvature(H: Array, error: Array, A: Array, cone: Cone) -> Array:
    """A direction in the cone with `d'Hd < 0`, even if H's entries are off by `error`, or zeros."""
    eps, tolerance = epsilon(H.dtype), relative_tolerance(H.dtype)
    both = cone.free[:, None] & cone.free[None, :]
    H, error = (jnp.where(both, x + x.T, 0) for x in (H, jnp.abs(error)))
    A = _normalised(jnp.where(cone.tight[:, None], A, 0))
    # Scaling must not magnify an entry that is all error until it outweighs the rest of its row.
    sizes = jnp.abs(H) + error / tolerance**0.5
    level = jnp.where(sizes.max() > 0, sizes.max(), 1)
    scale = _equilibrate(sizes / level, jnp.abs(A))
    H, error = (scale[:, None] * (x / level) * scale[None, :] for x in (H, error))
    H += diagonal_matrix((tolerance * jnp.abs(H) + error).sum(axis=1))
    A, rounding = _normalised(A * scale[None, :]), 16 * eps * jnp.abs(H).sum(axis=1).max()

    def on_face(free: Array, held: Array, guess: Array) -> Array:
        projector = diagonal_matrix(free.astype(H.dtype))
        if len(A):
            rows = jnp.where(held[:, None] & free[None, :], A, 0)
            _, singular_values, across = jnp.linalg.svd(rows, full_matrices=False)
            across = jnp.where(singular_values[:, None] > eps**0.75, across, 0)
            projector -= matmul(across.T, across)
        values, vectors = jnp.linalg.eigh(matmul(projector, matmul(H, projector)))
        weights = jnp.where(values < -rounding, matvec(guess, vectors), 0)
        return jnp.where(free, matvec(projector, matvec(vectors, weights)), 0)

    return scale * _search_faces(on_face, lambda d: matvec(A, d), cone, _MOST_TO_ENUMERATE)


def negative_curvature_by_products(kkt: Operator, error: Operator | None, cone: Cone) -> Array:
    """The same for a large matrix `[[H, -A'], [A, 0]]`. All masks of the cone have its length.

    Conjugate gradients on `H + penalty * A'A` meet negative curvature unless it is faint beside the
    largest. A direction counts if it remains when the penalty has grown as far as rounding allows.
    """
    dtype, tolerance = kkt.dtype, relative_tolerance(kkt.dtype)
    sizes = jnp.where(cone.free, kkt.magnitude(cone.free.astype(dtype)), 0)
    usual = sizes.sum() / jnp.maximum(cone.free.sum(), 1).astype(dtype)
    scale = jnp.where(
        cone.free, _inverse_root(jnp.where(sizes > tolerance * usual, sizes, usual)), 0
    )
    lengths = MatrixFree(kkt.__matmul__, scale).magnitude(scale)
    row_scale = jnp.where(cone.tight, _inverse_root(lengths) ** 2, 0)
    margin = tolerance * (1 + scale * lengths)
    margin += 0 if error is None else scale * error.magnitude(scale)

    def on_face(free: Array, held: Array, guess: Array) -> Array:
        def with_more_penalty(state: tuple[Array, Array]) -> tuple[Array, Array]:
            penalty, direction = state

            def product(d: Array) -> Array:
                image = kkt @ (scale * d)
                loads = jnp.where(held, penalty * row_scale**2 * image, 0)
                image = lax.cond(penalty > 0, lambda: image - kkt @ loads, lambda: image)
                return jnp.where(free, scale * image + margin * d, 0)

            following = jnp.where(held.any(), jnp.maximum(100 * penalty, 100), jnp.inf)
            return following, _conjugate_gradients(product, direction)

        return lax.while_loop(
            lambda state: (state[0] < 2 * epsilon(dtype) ** -0.55) & (state[1] != 0).any(),
            with_more_penalty,
            (jnp.zeros((), dtype), jnp.where(free, guess, 0)),
        )[1]

    return scale * _search_faces(on_face, lambda d: row_scale * (kkt @ (scale * d)), cone, 0)


def _conjugate_gradients(product: Callable[[Array], Array], right: Array) -> Array:
    """The first search direction of negative curvature, or zeros."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, residual, direction, square, _ = state
        image = product(direction)
        curvature = matvec(direction, image)
        residual -= square / curvature * image
        following = matvec(residual, residual)
        direction = jnp.where(curvature > 0, residual + following / square * direction, direction)
        return count + 1, residual, direction, following, curvature

    def is_running(state: tuple[Array, ...]) -> Array:
        # No step can shrink the part of the residual on which the curvature is negative.
        return (state[0] < _CONJUGATE_GRADIENT_STEPS) & (state[3] > 1e-7) & (state[4] > 0)

    right /= jnp.abs(right).max()
    square, one = matvec(right, right), jnp.ones((), right.dtype)
    start: tuple[Array, ...] = jnp.int32(0), right, right, square, one
    _, _, direction, _, curvature = lax.while_loop(is_running, step, start)
    return jnp.where(curvature < 0, direction, 0)


class _Search(NamedTuple):
    trial: Array
    depth: Array
    closed: Array
    """The inequalities that are held at zero: those on the entries, and then those on the rows."""
    direction: Array


def _search_faces(
    on_face: Callable[[Array, Array, Array], Array],
    rates: Callable[[Array], Array],
    cone: Cone,
    most_to_enumerate: int,
) -> Array:
    """From a few guesses, hold the inequalities that a direction breaks and ask again. Then, if the
    inequalities are few, ask on every face.

    `on_face(free, held, guess)` gives a direction of negative curvature in a subspace, or zeros.
    `rates` multiplies by A, whose rows have about unit length.
    """
    size, dtype = len(cone.free), cone.side.dtype
    slack, zero = epsilon(dtype) ** 0.5, jnp.int32(0)
    signed = jnp.concatenate([cone.free & (cone.side != 0), cone.tight & ~cone.held])
    count, ranks = signed.sum(dtype=jnp.int32), jnp.cumsum(signed, dtype=jnp.int32) - 1
    trials = _GUESSES + jnp.where(count <= most_to_enumerate, 1 << count, 0)

    def visit(state: _Search) -> _Search:
        guess = 2 * noise(size, state.trial, dtype) - 1
        guess = jnp.where(cone.side == 0, guess, cone.side * jnp.abs(guess))
        direction = on_face(
            cone.free & ~state.closed[:size], cone.held | state.closed[size:], guess
        )
        length = jnp.abs(direction).max()
        direction /= jnp.where(length > 0, length, 1)
        slopes = jnp.concatenate([cone.side * direction, rates(direction)])
        slopes = jnp.where(signed & ~state.closed, slopes, 0)
        # Every other guess begins with the sign that breaks more, unless the other breaks nothing.
        is_contrary = (state.depth == 0) & (state.trial % 2 == 1)
        is_contrary &= (slopes.min() < -slack) & (slopes.max() > slack)
        sign = jnp.where((slopes.sum() < 0) != is_contrary, -1, jnp.ones((), dtype))
        # The first guesses hold all that is broken, which is quick, and the later ones the worst.
        worst = jnp.where(state.trial < 2, 0, 0.9 * (sign * slopes).min())
        breaks = sign * slopes < jnp.minimum(worst, -slack)
        is_found = (length > 0) & ~breaks.any()
        goes_on = (length > 0) & (state.depth < _DEPTH) & (state.trial < _GUESSES)
        is_settled = is_found | (~(length > 0) & ~state.closed.any())
        face = signed & ((jnp.maximum(state.trial + 1 - _GUESSES, 0) >> ranks) & 1 == 1)
        return _Search(
            jnp.where(is_settled, trials, jnp.where(goes_on, state.trial, state.trial + 1)),
            jnp.where(goes_on, state.depth + 1, 0),
            jnp.where(goes_on, state.closed | breaks, face),
            jnp.where(is_found, sign * direction, 0),
        )

    start = _Search(zero, zero, jnp.zeros_like(signed), jnp.zeros(size, dtype))
    return lax.while_loop(lambda state: state.trial < trials, visit, start).direction


def _equilibrate(H: Array, A: Array) -> Array:
    """The unknowns' factors in Ruiz's scaling of `[[H, A'], [A, 0]]`, given its magnitudes."""

    def refine(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, rows = scales
        scaled = rows[:, None] * A * columns[None, :]
        own = columns * (H * columns[None, :]).max(axis=1)
        return (
            columns * _inverse_root(jnp.maximum(own, scaled.max(axis=0, initial=0))),
            rows * _inverse_root(scaled.max(axis=1)),
        )

    return lax.fori_loop(0, 8, refine, (jnp.ones(len(H), H.dtype), jnp.ones(len(A), H.dtype)))[0]


def _normalised(rows: Array) -> Array:
    return rows * _inverse_root((rows * rows).sum(axis=1, keepdims=True))


def _inverse_root(values: Array) -> Array:
    return lax.rsqrt(jnp.where(values > 0, values, 1))
