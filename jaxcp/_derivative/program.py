"""The derivative of a `Program`, from the factors that the dual active-set method ends with.

Its memory follows the data: no matrix here has two axes as long as the number of constraints.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._derivative.central import ActiveSet, Centre, PathEquations, follow_path
from jaxcp._derivative.degenerate import FLOOR, rank_tolerance, rounding
from jaxcp._derivative.paired import PairedRule
from jaxcp._derivative.rule import Change, unguarded
from jaxcp._derivative.tableau import EQUATION, IGNORED, LAST, SIGNED, find_equalities
from jaxcp._forms.paired import Conditions, resolution
from jaxcp._forms.program import Program
from jaxcp._linalg.conjugate import Adapted
from jaxcp._linalg.dense import entry, logarithm, matvec, pick
from jaxcp._linalg.least_norm import solve_submatrix
from jaxcp._linalg.saddle import (
    Condensed,
    CondensedSaddle,
    FactoredSaddle,
    Saddle,
    condensed_size,
    without_unrolling,
)
from jaxcp._xla.deferred import revise_rarely
from jaxcp._xla.native import LONGEST_REDUCTION
from jaxcp._xla.stack import Stack, map_instances, on_stacks

_DROPPED, _WAITING, _KEPT = range(3)


class _Basis(NamedTuple):
    """The conditions that the derivative keeps at zero, and directions that suit them."""

    chosen: Array
    adapted: Adapted


class ProgramRule(PairedRule):
    form: Program
    freeze = staticmethod(unguarded)

    def tangent(self, point: Array, change: Change, exists: Array) -> Array:
        return self._with_basis(point, exists, is_exact=True)._follow(None, point, change, exists)

    def smoothed_tangent(
        self, point: Array, change: Change, exists: Array, smoothing: Array
    ) -> tuple[Array, Array]:
        if not self.form.inequalities:
            return point, self.tangent(point, change, exists)
        rule = self._with_basis(point, exists, is_exact=False)
        return PairedRule.smoothed_tangent(rule, point, change, exists, smoothing)

    def _with_basis(self, point: Array, exists: Array, is_exact: bool) -> "ProgramRule":
        form = lax.stop_gradient(self.form)
        if not len(form.g):
            return self._replace(
                factors=_Basis(jnp.broadcast_to(exists, form.primal), self.factors)
            )
        form = form if "directions" in vars(form) else form.reduced()  # type: ignore[assignment]
        data = form, self.factors, lax.stop_gradient(point), exists
        return self._replace(factors=on_stacks(partial(_bases, is_exact))(data))

    def likely_active(self, point: Array) -> Array:
        return jnp.zeros(self.form.inequalities, bool)

    def find_centre(self, solution: Array, first: Array, smoothing: Array) -> Centre:
        return on_stacks(partial(_centres))((self.form, self.factors.adapted, solution, smoothing))

    def tangent_with(self, active: ActiveSet, point: Array, change: Change, exists: Array) -> Array:
        return self._follow(active.ratio, point, change, exists)

    def _follow(self, ratio: Array | None, point: Array, change: Change, exists: Array) -> Array:
        """`ratio` is that of each multiplier to its slack on the central path."""
        form, (chosen, adapted), n = self.form, self.factors, self.form.primal
        matrix: Any = FactoredSaddle(form.W, form.G, adapted) if len(form.g) else form.W
        if ratio is not None:
            is_smoothed = ratio > 0
            inverses = jnp.where(is_smoothed, 1 / jnp.where(is_smoothed, ratio, 1), 0)
            chosen = jnp.concatenate([chosen[:n], is_smoothed, chosen[n + len(ratio) :]])
            matrix = CondensedSaddle(form.W, form.G, inverses, adapted)

        def rows(form: Program) -> Array:
            return Saddle(form.W, form.G, None, None) @ point + jnp.concatenate([form.c, form.g])

        return solve_submatrix(matrix, chosen, jnp.where(chosen, -change.of(rows), 0))


@partial(jax.jit, static_argnums=0)
def _bases(is_exact: bool, stack: Stack) -> _Basis:
    m, n = stack.example()[0].G.shape
    is_native = (max(m, n) + n) * n <= LONGEST_REDUCTION
    return map_instances(lambda data: _basis(is_exact, *data), stack, is_native=is_native)


def _basis(
    is_exact: bool, form: Program, adapted: Adapted | None, point: Array, exists: Array
) -> _Basis:
    (m, n), G, fresh = form.G.shape, form.G, jnp.stack(form.directions[:2])
    none, rows = jnp.full(n, -1, jnp.int32), jnp.arange(m, dtype=jnp.int32)
    adapted = Adapted(fresh[0], fresh[1], none) if adapted is None else adapted
    squares = without_unrolling((fresh * fresh).sum(axis=(0, 1)))
    lengths = jnp.sqrt((G * G * squares[None, :]).sum(axis=1))
    is_equation, has_multiplier = rows >= form.inequalities, point[n:] != 0
    wanted = is_equation | has_multiplier
    if is_exact:
        wanted = _binding_rows(form, adapted, point, exists, squares, lengths)

    def owned(owners: Array) -> Array:
        return (owners[:, None] == rows[None, :]).any(axis=0)

    def add_row(state: tuple[Array, ...]) -> tuple[Array, ...]:
        directions, owners, roles = state
        rank = jnp.where(is_equation, 2, has_multiplier.astype(jnp.int32))
        row, _ = pick(rank << 28, roles == _WAITING)
        least = (epsilon(G.dtype) ** 0.66 * entry(lengths, row)) ** 2
        directions, is_new, is_dependent = _reflect(directions, owners < 0, entry(G, row), least)
        role = jnp.where(is_dependent & ~has_multiplier, jnp.int32(_DROPPED), _KEPT)
        return directions, jnp.where(is_new, row, owners), jnp.where(rows == row, role, roles)

    # Rows are only ever added. If the directions suit a row that is not wanted, start afresh.
    has_direction = owned(adapted.owners)
    suits = (wanted | ~has_direction).all()
    roles = jnp.where(has_direction & suits, jnp.int32(_KEPT), _WAITING)
    start: tuple[Array, ...] = (
        jnp.where(suits, jnp.stack(adapted[:2]), fresh),
        jnp.where(suits, adapted.owners, none),
        jnp.where(wanted & exists, roles, _DROPPED),
    )
    directions, owners, roles = lax.while_loop(lambda x: (x[2] == _WAITING).any(), add_row, start)
    # A dependent row with a multiplier may be only nearly dependent, so it stays if there is room.
    kept = roles == _KEPT
    kept &= owned(owners) | (kept.sum() <= n) if is_exact else owned(owners)
    chosen = jnp.concatenate([jnp.broadcast_to(exists, n), kept])
    return _Basis(chosen, Adapted(directions[0], directions[1], owners))


def _binding_rows(
    form: Program, adapted: Adapted, point: Array, exists: Array, squares: Array, lengths: Array
) -> Array:
    """The rule of `degenerate.py`, for a program. A weakly active row binds if the critical cone
    keeps it at zero, or if it limits a direction along which W does not curve."""
    (m, n), dtype, W, G = form.G.shape, point.dtype, form.W, form.G
    (z, y), rows = jnp.split(point, [n]), jnp.arange(m, dtype=jnp.int32)
    terms = jnp.abs(W * z[None, :]).sum(axis=1) + jnp.abs(form.c)
    errors = rounding(dtype, 2) * (jnp.abs(adapted.left) * terms[None, :]).sum(axis=1)
    is_rounding = (adapted.owners[:, None] == rows[None, :]) & (y[None, :] <= errors[:, None])
    strong = (rows >= form.inequalities) | ((y > 0) & ~is_rounding.any(axis=0))
    # A body at rest has z = 0, so the rounding in its gaps is measured against its free fall.
    steepest = jnp.abs(W).max()
    reach = resolution(dtype) * jnp.abs(z) + jnp.where(
        steepest > 0, FLOOR * terms.max() / steepest, FLOOR * jnp.abs(z).max()
    )
    is_tight = (G * z[None, :] - jnp.abs(G) * reach[None, :]).sum(axis=1) + form.g <= 0
    weak = ~strong & (is_tight | (y > 0)) & exists

    def examine() -> Array:
        sizes = jnp.concatenate([lengths, jnp.sqrt((W * W * squares[None, :]).sum(axis=1))])
        entries = jnp.concatenate([G, W]) * jnp.sqrt(squares)[None, :]
        entries *= jnp.where(sizes > 0, 1 / sizes, 0)[:, None]
        kinds = jnp.where(strong, EQUATION, jnp.where(weak, jnp.int32(SIGNED), IGNORED))
        kinds = jnp.pad(kinds, (0, n), constant_values=LAST)
        owners = find_equalities(entries, kinds, rank_tolerance(dtype)).owners
        return strong | (owners[:, None] == rows[None, :]).any(axis=0)

    return lax.cond(weak.any(), examine, lambda: strong)


def _reflect(
    directions: Array, free: Array, normal: Array, least: Array
) -> tuple[Array, Array, Array]:
    """The right and left directions once only one free pair moves a row, the slot of that pair,
    and whether the row is dependent. In that case nothing changes."""
    parts = (directions * normal[None, None, :]).sum(axis=2)
    products = jnp.where(free, parts[0] * parts[1], 0)
    pivot, slot = products.sum(), pick(logarithm(jnp.abs(products)) >> 1, free)[0]
    is_new = (jnp.arange(len(free), dtype=jnp.int32) == slot) & (pivot > least)
    own, old = entry(parts, slot, 1)[:, None], entry(directions, slot, 1)
    root = jnp.where(own < 0, -jnp.sqrt(pivot), jnp.sqrt(pivot))
    new = (jnp.where(free[None, :], parts[::-1], 0)[:, :, None] * directions).sum(axis=1) / pivot
    # The barrier keeps the gather and the divisions out of the loop over all the directions.
    old, share = lax.optimization_barrier((old, parts / (pivot + root * own)))
    reflected = share[:, :, None] * (root * old + pivot * new)[:, None, :]
    change = jnp.where(free[None, :, None], reflected, parts[:, :, None] * new[:, None, :])
    updated = jnp.where(is_new[None, :, None], new[:, None, :], directions - change)
    return jnp.where(pivot > least, updated, directions), is_new, jnp.abs(pivot) <= least


class _CondensedPath(PathEquations):
    """A point is a move from the solution that keeps the equations, and then the multipliers."""

    system: Condensed
    slacks: Array
    multipliers: Array

    def __init__(self, system: Condensed, slacks: Array, multipliers: Array) -> None:
        self._assign(system=system, slacks=slacks, multipliers=multipliers)

    def conditions(self, point: Array) -> Conditions:
        system = self.system
        move, y = jnp.split(point, [len(system.W)])
        balance = matvec(system.W, move) - matvec(system.left_rows, y - self.multipliers)
        return Conditions(self.slacks + matvec(move, system.right_rows), y, y[:0], balance)

    def solve_linearised(
        self, point: Array, active: ActiveSet, pairs: Array, equations: Array, exists: Array
    ) -> Array:
        system, ratio = self.system, jnp.asarray(active.ratio)
        move = system.inverse(ratio)(equations + matvec(system.left_rows, pairs))
        return jnp.concatenate([move, pairs - ratio * matvec(move, system.right_rows)])


_CentreData = tuple[Program, Adapted, Array, Array]


@jax.jit
def _centres(stack: Stack) -> Centre:
    form = stack.example()[0]
    size, is_native = condensed_size(form.G.shape, form.inequalities)
    centres, fits = map_instances(partial(_centre, size), stack, is_native=is_native)
    return centres if size == form.primal else revise_rarely(_whole_centre, stack, centres, ~fits)


def _whole_centre(data: _CentreData, _: Centre) -> Centre:
    return _centre(data[0].primal, data)[0]


def _centre(size: int, data: _CentreData) -> tuple[Centre, Array]:
    """Also whether `size` directions were enough."""
    form, adapted, solution, smoothing = data
    n, count = form.primal, form.inequalities
    system = Condensed.of(form.W, form.G[:count], adapted, size)
    z, y = jnp.split(solution, [n])
    slacks = jnp.maximum(matvec(form.G[:count], z) + form.g[:count], 0)
    path, first = _CondensedPath(system, slacks, y[:count]), jnp.zeros(count, bool)
    # Each pair starts with the right product, and with the difference that it has now.
    is_active, point = y[:count] > slacks, jnp.pad(y[:count], (size, 0))
    near = Centre.near(
        point, path.conditions(point), is_active, jnp.where(system.fits, smoothing, 0)
    )
    is_active &= near.active > 0
    start = Centre(point, *Conditions(near.other, near.active, y[:0], y[:0]).members(is_active))
    point, multipliers, slacks = follow_path(path, start, first, smoothing)

    z += matvec(point[:size], system.right)
    balance = matvec(form.W, z) + form.c - matvec(point[size:], form.G[:count])
    others = adapted.by_row(matvec(adapted.left, balance), len(y))[count:]
    point = jnp.where(smoothing > 0, jnp.concatenate([z, point[size:], others]), solution)
    return Centre(point, multipliers, slacks), system.fits | (smoothing == 0)
