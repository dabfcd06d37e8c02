"""Saddle-point systems, solved at a cost that follows the number of active constraints."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._linalg.block import (
    chosen_first,
    is_bounded_solution,
    masked,
    random_right_side,
    solve_block,
)
from jaxcp._linalg.conjugate import Adapted
from jaxcp._linalg.dense import SMALL, diagonal, diagonal_matrix, factor, is_small, matmul, matvec
from jaxcp._linalg.least_norm import Structured, least_norm
from jaxcp._linalg.scaling import power_of_two
from jaxcp._xla.native import LONGEST_REDUCTION, native, vectorisable

_ROUNDS = 8
_REDUNDANT = 2  # equations; a network's flow conservation has one


class Saddle(Structured):
    """The matrix `[[W, -R'], [G, diag(D)]]`, of whose leading block all is chosen or nothing."""

    W: Array
    G: Array
    R: Array | None
    """None if it is G."""
    D: Array | None

    def __init__(self, W: Array, G: Array, R: Array | None, D: Array | None) -> None:
        self._assign(W=W, G=G, R=R, D=D)

    @property
    def is_native(self) -> bool:
        return self.G.shape[-1] + min(self.G.shape[-2:]) <= SMALL

    def __matmul__(self, x: Array) -> Array:
        z, multipliers = jnp.split(x, [len(self.W)])
        rows = matvec(self.G, z) + (0 if self.D is None else self.D * multipliers)
        normals = matvec(multipliers, self.G if self.R is None else self.R)
        return jnp.concatenate([matvec(self.W, z) - normals, rows])

    def todense(self) -> Array:
        D = jnp.zeros(len(self.G), self.G.dtype) if self.D is None else self.D
        R = self.G if self.R is None else self.R
        return jnp.block([[self.W, -R.T], [self.G, diagonal_matrix(D)]])

    def solve(self, chosen: Array, right: Array, transpose: bool) -> tuple[Array, Array]:
        """No more constraints than unknowns can be independent, so that many are gathered."""
        if not len(self.G):
            return solve_block(self.W, chosen, right, transpose)
        is_small = self.is_native
        gather = partial(Saddle._active_system, transpose=transpose)
        system = (gather if is_small else native(gather))(self, chosen, right)
        matrix, rhs, used, scales, places, fits = system
        moves = solve_block(matrix, used, rhs)[0] if is_small else factor(matrix).solve(rhs)
        sound = fits & is_bounded_solution(moves[:, -1])
        moves = jnp.take(scales[:, None] * moves[:, :-1], places, 0, mode="clip")
        return jnp.where(chosen[:, None], moves, 0), sound

    def _active_system(self, chosen: Array, right: Array, transpose: bool) -> tuple[Array, ...]:
        """The scaled matrix and right sides, the rows in use, the solution's scales, each unknown's
        place in it, and whether all the chosen rows found one."""
        n, slots = len(self.W), min(self.G.shape)
        order, ranks, count = chosen_first(chosen[n:])
        used = jnp.concatenate([chosen[:n], jnp.arange(slots, dtype=jnp.int32) < count])
        gather = partial(jnp.take, indices=order[:slots], axis=0, mode="clip")
        active = Saddle(self.W, *jax.tree.map(gather, (self.G, self.R, self.D)))
        before, after = active._scales()[:: -1 if transpose else 1]
        matrix = before[:, None] * (active.todense().T if transpose else active.todense())
        matrix = masked(matrix * after[None, :], used) + diagonal_matrix(
            (~used).astype(right.dtype)
        )
        # Small pivots are normal here. A random right side shows a singular matrix.
        rhs = before[:, None] * jnp.concatenate([right[:n], gather(right[n:])])
        rhs = jnp.column_stack([rhs, random_right_side(len(rhs), rhs.dtype)])
        places = jnp.concatenate([jnp.arange(n, dtype=jnp.int32), n + ranks])
        return matrix, jnp.where(used[:, None], rhs, 0), used, after, places, count <= slots

    def _scales(self) -> tuple[Array, Array]:
        """For the rows and the columns. They make W small, so that elimination takes its pivots
        from the constraints, and does not square their condition number."""
        dtype, ones = self.W.dtype, jnp.ones(len(self.W), self.W.dtype)
        across = _reciprocal_sizes(self.G)
        down = across if self.R is None else _reciprocal_sizes(self.R)
        level = epsilon(dtype) ** 0.3 / power_of_two(matvec(jnp.abs(self.W), ones).max())
        return jnp.concatenate([level * ones, across]), jnp.concatenate([ones, down / level])


class FactoredSaddle(Saddle):
    """One for which an active-set method has left directions, so that products can solve it.

    They may include a ridge, or suit other rows. A random right side shows whether refining mends
    that. No more rows are chosen than there are unknowns.
    """

    adapted: Adapted

    def __init__(self, W: Array, G: Array, adapted: Adapted) -> None:
        self._assign(W=W, G=G, R=None, D=None, adapted=adapted)

    @property
    def is_native(self) -> bool:
        return sum(self.G.shape[-2:]) <= LONGEST_REDUCTION

    def solve(self, chosen: Array, right: Array, transpose: bool) -> tuple[Array, Array]:
        (m, n), (along, across, owners) = self.G.shape, self.adapted
        along, across, sign = (across, along, -1) if transpose else (along, across, 1)
        owned = owners >= 0
        G = jnp.where(owned[:, None], sign * jnp.take(self.G, owners, 0, mode="clip"), 0)

        def refine(state: _Refined) -> _Refined:
            dz = matvec(jnp.where(owned, sign * state.gaps, matvec(across, state.rhs)), along)
            rhs = state.rhs - (matvec(dz, self.W) if transpose else matvec(self.W, dz))
            dy = jnp.where(owned, -sign * matvec(across, rhs), 0)
            gaps = state.gaps - matvec(G, dz)
            return _Refined(state.z + dz, state.y + dy, rhs + matvec(dy, G), gaps)

        gaps = jnp.where(owned[:, None], jnp.take(right[n:], owners, 0, mode="clip"), 0)
        z, y, converges = _refine_columns(refine, G, right[:n], gaps, chosen[0])
        places = self.adapted.by_row(jnp.arange(1, n + 1, dtype=y.dtype), m).astype(jnp.int32)
        solution = jnp.concatenate([z, jnp.take(y, places - 1, 0, mode="clip")])
        suits = ((places > 0) == chosen[n:]).all() | ~chosen[0]
        return jnp.where(chosen[:, None], solution, 0), converges & suits

    def solve_carefully(self, chosen: Array, right: Array, transpose: bool) -> Array:
        n, (order, ranks, count) = len(self.W), chosen_first(chosen[len(self.W) :])
        order = order[: min(self.G.shape)]
        used = jnp.concatenate([chosen[:n], jnp.arange(len(order), dtype=jnp.int32) < count])
        rhs = jnp.where(used[:, None], jnp.concatenate([right[:n], right[n:][order]]), 0)
        moves = Saddle(self.W, self.G[order], None, None).solve_carefully(used, rhs, transpose)
        moves = jnp.concatenate([moves[:n], jnp.take(moves[n:], ranks, 0, mode="clip")])
        return jnp.where(chosen[:, None], moves, 0)


def condensed_size(shape: tuple[int, ...], inequalities: int) -> tuple[int, bool]:
    """How many directions keep the equations, unless more than a few of those are redundant, and
    whether a CPU kernel can work with that many."""
    m, n = shape[-2:]
    size = min(n, max(n - (m - inequalities), 0) + _REDUNDANT)
    return size, size <= SMALL and 2 * m + n <= LONGEST_REDUCTION


class Condensed(NamedTuple):
    """W and the inequalities G, along the `Adapted` directions that keep the equations.

    An active row is a coordinate there. So its huge weight in `W + G' diag(weights) G` falls on the
    diagonal alone, and does not swamp the rest of the matrix.
    """

    right: Array
    left: Array
    W: Array
    right_rows: Array
    """How each right direction changes each inequality."""
    left_rows: Array
    fits: Array
    """Whether there was room for all such directions."""

    @classmethod
    def of(cls, W: Array, G: Array, adapted: Adapted, size: int) -> Self:
        order, _, count = chosen_first(adapted.owners < len(G))
        used = jnp.arange(size, dtype=jnp.int32) < count
        right, left, owners = (jnp.take(x, order[:size], 0, mode="clip") for x in adapted)
        right, left = (jnp.where(used[:, None], x, 0) for x in (right, left))
        owns = used[:, None] & (owners[:, None] == jnp.arange(len(G), dtype=jnp.int32)[None, :])
        is_active = (adapted.by_row(jnp.ones(len(W), W.dtype), len(G)) > 0)[None, :]
        rows = [jnp.where(is_active, owns.astype(W.dtype), _products(x, G)) for x in (right, left)]
        W = _products(left, _products(right, W)) + diagonal_matrix(
            without_unrolling((~used).astype(W.dtype))
        )
        return cls(right, left, W, rows[0], rows[1], count <= size)

    def matrix(self, weights: Array) -> tuple[Array, Array]:
        """The matrix after scaling its rows and columns alike, and the scales."""
        matrix = self.W + _products(self.left_rows * weights[None, :], self.right_rows)
        scales = 1 / power_of_two(jnp.sqrt(jnp.abs(diagonal(matrix))))
        return scales[:, None] * matrix * scales[None, :], scales

    def inverse(self, weights: Array, is_careful: bool = False) -> Callable[[Array], Array]:
        matrix, scales = self.matrix(weights)
        if is_careful:
            solve = partial(matvec, least_norm(matrix, jnp.eye(len(matrix), dtype=matrix.dtype)))
        else:
            solve = factor(matrix).solve  # type: ignore[assignment]
        return lambda right: scales * solve(scales * right)


class CondensedSaddle(FactoredSaddle):
    """One whose leading rows have a positive diagonal, as on a central path, and are eliminated."""

    _static = ("inequalities",)
    inequalities: int
    D: Array

    def __init__(self, W: Array, G: Array, D: Array, adapted: Adapted) -> None:
        super().__init__(W, G, adapted)
        self._assign(D=jnp.pad(D, (0, len(G) - len(D))), inequalities=len(D))

    @property
    def is_native(self) -> bool:
        return condensed_size(self.G.shape, self.inequalities)[1]

    def solve(self, chosen: Array, right: Array, transpose: bool) -> tuple[Array, Array]:
        system = self._transposed() if transpose else self
        return system._solve(
            chosen, right, condensed_size(self.G.shape, self.inequalities)[0], False
        )

    def solve_carefully(self, chosen: Array, right: Array, transpose: bool) -> Array:
        system = self._transposed() if transpose else self
        return system._solve(chosen, right, len(self.W), True)[0]

    def _transposed(self) -> Self:
        right, left, owners = self.adapted
        signs = jnp.where(owners >= 0, -1, jnp.ones(len(owners), right.dtype))[:, None]
        adapted = Adapted(signs * left, signs * right, owners)
        return self._replace(W=self.W.T, G=-self.G, adapted=adapted)

    def _solve(
        self, chosen: Array, right: Array, size: int, is_careful: bool
    ) -> tuple[Array, Array]:
        (m, n), count, (along, across, owners) = self.G.shape, self.inequalities, self.adapted
        G, rows = self.G, chosen[n:]
        condensed = Condensed.of(self.W, G[:count], self.adapted, size)
        weights = jnp.where(rows & (self.D > 0), 1 / self.D, 0)
        inverse = condensed.inverse(weights[:count], is_careful)
        is_active = self.adapted.by_row(jnp.ones(n, G.dtype), m) > 0
        weights = jnp.where(is_active, 0, weights)

        def refine(state: _Refined) -> _Refined:
            # Close the active rows' gaps first, since their weights would magnify rounding.
            dz = matvec(jnp.where(owners >= 0, jnp.take(state.gaps, owners, mode="clip"), 0), along)
            normals = matvec(weights * (state.gaps - matvec(G, dz)), G)
            rhs = state.rhs - matvec(self.W, dz) + normals
            dz += matvec(inverse(matvec(condensed.left, rhs)), condensed.right)
            gaps = jnp.where(rows, state.gaps - matvec(G, dz), 0)
            rhs = state.rhs - matvec(self.W, dz)
            dy = weights * gaps
            dy -= self.adapted.by_row(matvec(across, rhs + matvec(dy, G)), m)
            return _Refined(state.z + dz, state.y + dy, rhs + matvec(dy, G), gaps - self.D * dy)

        z, y, converges = _refine_columns(refine, G, right[:n], right[n:], chosen[0])
        solution = jnp.where(chosen[:, None], jnp.concatenate([z, y]), 0)
        return solution, converges & (condensed.fits | ~chosen[0])


class _Refined(NamedTuple):
    """A solution, and what it leaves of the right-hand side."""

    z: Array
    y: Array
    rhs: Array
    gaps: Array


def _refine_columns(
    refine: Callable[[_Refined], _Refined], G: Array, rhs: Array, gaps: Array, is_needed: Array
) -> tuple[Array, Array, Array]:
    """Iterative refinement for each column, and whether it converges for a random right side.

    That one goes first. The columns then get twice as many rounds as it needed.
    """
    tolerance = epsilon(rhs.dtype) ** 0.4
    lengths = without_unrolling(matvec(jnp.abs(G), jnp.ones(len(rhs), G.dtype)))

    def solve(most: Array, column: tuple[Array, Array]) -> tuple[Array, _Refined]:
        """`most` is negative until it is known, and one if refinement does not converge."""

        def is_running(loop: tuple[_Refined, Array, Array]) -> Array:
            return jnp.where(most < 0, ~loop[2] & (loop[1] < _ROUNDS), loop[1] < most)

        def improve(loop: tuple[_Refined, Array, Array]) -> tuple[_Refined, Array, Array]:
            state = refine(loop[0])
            reach = tolerance * lengths * jnp.abs(state.z).max()
            holds = (jnp.abs(state.rhs) <= tolerance).all() & (jnp.abs(state.gaps) <= reach).all()
            return state, loop[1] + 1, holds

        first = _Refined(jnp.zeros_like(column[0]), jnp.zeros_like(column[1]), *column)
        start = first, jnp.int32(0), jnp.array(False)
        state, rounds, holds = lax.while_loop(is_running, improve, start)
        return jnp.where(most < 0, jnp.where(holds, 2 * rounds, 1), most), state

    probe = random_right_side(len(rhs), rhs.dtype)
    columns = jnp.concatenate([probe[None], rhs.T]), jnp.pad(gaps.T, ((1, 0), (0, 0)))
    most, solved = lax.scan(solve, -is_needed.astype(jnp.int32), columns)
    return solved.z[1:].T, solved.y[1:].T, (most > 1) | ~is_needed


def without_unrolling(vector: Array) -> Array:
    """The same vector. A CPU kernel that holds this keeps its short loops, and compiles sooner."""
    return vectorisable(vector)[0][: len(vector)]


def _products(rows: Array, others: Array) -> Array:
    """`rows @ others.T`. A CPU kernel can hold no such product, so a small one goes by rows."""
    return lax.map(partial(matvec, others), rows) if is_small(len(rows)) else matmul(rows, others.T)


def _reciprocal_sizes(matrix: Array) -> Array:
    return 1 / power_of_two(matvec(jnp.abs(matrix), jnp.ones(matrix.shape[1], matrix.dtype)))
