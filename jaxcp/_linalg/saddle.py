"""Saddle-point systems, solved at a cost that follows the number of active constraints."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._linalg.block import chosen_first, is_modest, masked, random_load, solve_block
from jaxcp._linalg.conjugate import Adapted
from jaxcp._linalg.dense import SMALL, diagonal_matrix, factor, matvec
from jaxcp._linalg.least_norm import Structured
from jaxcp._linalg.scaling import power_of_two
from jaxcp._xla.native import LONGEST_REDUCTION, native

_ROUNDS = 8


class Saddle(Structured):
    """The matrix `[[W, -R'], [G, diag(give)]]`, of whose leading block all is chosen or nothing."""

    W: Array
    G: Array
    R: Array | None
    """None if it is G."""
    give: Array | None

    def __init__(self, W: Array, G: Array, R: Array | None, give: Array | None) -> None:
        self._assign(W=W, G=G, R=R, give=give)

    @property
    def is_native(self) -> bool:
        return self.G.shape[-1] + min(self.G.shape[-2:]) <= SMALL

    def __matmul__(self, x: Array) -> Array:
        z, multipliers = jnp.split(x, [len(self.W)])
        rows = matvec(self.G, z) + (0 if self.give is None else self.give * multipliers)
        pull = matvec(multipliers, self.G if self.R is None else self.R)
        return jnp.concatenate([matvec(self.W, z) - pull, rows])

    def todense(self) -> Array:
        give = jnp.zeros(len(self.G), self.G.dtype) if self.give is None else self.give
        R = self.G if self.R is None else self.R
        return jnp.block([[self.W, -R.T], [self.G, diagonal_matrix(give)]])

    def solve(self, chosen: Array, right: Array, transpose: bool) -> tuple[Array, Array]:
        """No more constraints than unknowns can be independent, so that many are gathered."""
        if not len(self.G):
            return solve_block(self.W, chosen, right, transpose)
        is_small = self.is_native
        gather = partial(Saddle._active_system, transpose=transpose)
        system = (gather if is_small else native(gather))(self, chosen, right)
        matrix, loads, used, scales, places, fits = system
        moves = solve_block(matrix, used, loads)[0] if is_small else factor(matrix).solve(loads)
        sound = fits & is_modest(moves[:, -1])
        moves = jnp.take(scales[:, None] * moves[:, :-1], places, 0, mode="clip")
        return jnp.where(chosen[:, None], moves, 0), sound

    def _active_system(self, chosen: Array, right: Array, transpose: bool) -> tuple[Array, ...]:
        """The scaled matrix and loads, the rows in use, the solution's scales, each unknown's
        place in it, and whether all the chosen rows found one."""
        n, slots = len(self.W), min(self.G.shape)
        order, ranks, count = chosen_first(chosen[n:])
        used = jnp.concatenate([chosen[:n], jnp.arange(slots, dtype=jnp.int32) < count])
        gather = partial(jnp.take, indices=order[:slots], axis=0, mode="clip")
        active = Saddle(self.W, *jax.tree.map(gather, (self.G, self.R, self.give)))
        before, after = active._scales()[:: -1 if transpose else 1]
        matrix = before[:, None] * (active.todense().T if transpose else active.todense())
        matrix = masked(matrix * after[None, :], used) + diagonal_matrix(
            (~used).astype(right.dtype)
        )
        # Small pivots are normal here. What shows a singular matrix is its answer to a random load.
        loads = before[:, None] * jnp.concatenate([right[:n], gather(right[n:])])
        loads = jnp.column_stack([loads, random_load(len(loads), loads.dtype)])
        places = jnp.concatenate([jnp.arange(n, dtype=jnp.int32), n + ranks])
        return matrix, jnp.where(used[:, None], loads, 0), used, after, places, count <= slots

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

    They may include a ridge, or suit other rows. A random load shows whether refining mends that.
    """

    adapted: Adapted

    def __init__(self, W: Array, G: Array, adapted: Adapted) -> None:
        self._assign(W=W, G=G, R=None, give=None, adapted=adapted)

    @property
    def is_native(self) -> bool:
        return sum(self.G.shape[-2:]) <= LONGEST_REDUCTION

    def solve(self, chosen: Array, right: Array, transpose: bool) -> tuple[Array, Array]:
        (m, n), (along, across, owners) = self.G.shape, self.adapted
        along, across, sign = (across, along, -1) if transpose else (along, across, 1)
        owned, ones = owners >= 0, jnp.ones(n, right.dtype)
        G = jnp.where(owned[:, None], sign * jnp.take(self.G, owners, 0, mode="clip"), 0)

        def force(z: Array) -> Array:
            return matvec(z, self.W) if transpose else matvec(self.W, z)

        def refine(state: _Refined) -> _Refined:
            dz = matvec(jnp.where(owned, sign * state.gaps, matvec(across, state.loads)), along)
            loads = state.loads - force(dz)
            dy = jnp.where(owned, -sign * matvec(across, loads), 0)
            gaps = state.gaps - matvec(G, dz)
            return _Refined(state.z + dz, state.y + dy, loads + matvec(dy, G), gaps)

        def probe(loop: tuple[_Refined, Array, Array]) -> tuple[_Refined, Array, Array]:
            state, tolerance = refine(loop[0]), epsilon(right.dtype) ** 0.4
            reach = matvec(jnp.abs(G), ones) * jnp.abs(state.z).max()
            holds = (jnp.abs(state.loads) <= tolerance) & (jnp.abs(state.gaps) <= tolerance * reach)
            return state, loop[1] + 1, holds.all()

        zeros = jnp.zeros_like(ones)
        _, rounds, converges = lax.while_loop(
            lambda loop: ~loop[2] & (loop[1] < _ROUNDS),
            probe,
            (_Refined(zeros, zeros, random_load(n, right.dtype), zeros), jnp.int32(0), ~chosen[0]),
        )

        def solve(column: Array) -> Array:
            gaps = jnp.where(owned, jnp.take(column[n:], owners, mode="clip"), 0)
            start = _Refined(zeros, zeros, column[:n], gaps)
            z, y, _, _ = lax.fori_loop(jnp.int32(0), 2 * rounds, lambda _, x: refine(x), start)
            return jnp.where(chosen, jnp.concatenate([z, self.adapted.by_row(y, m)]), 0)

        suits = ((self.adapted.by_row(ones, m) > 0) == chosen[n:]).all() | ~chosen[0]
        return lax.map(solve, right.T).T, converges & suits


class _Refined(NamedTuple):
    """A solution, and what it leaves of the right-hand side."""

    z: Array
    y: Array
    loads: Array
    gaps: Array


def _reciprocal_sizes(matrix: Array) -> Array:
    return 1 / power_of_two(matvec(jnp.abs(matrix), jnp.ones(matrix.shape[1], matrix.dtype)))
