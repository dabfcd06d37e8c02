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
from jaxcp._derivative.tableau import Tableau, find_equalities
from jaxcp._forms.paired import Conditions, resolution
from jaxcp._forms.program import Program
from jaxcp._linalg.conjugate import Adapted
from jaxcp._linalg.dense import entry, logarithm, matvec, pick
from jaxcp._linalg.least_norm import solve_submatrix
from jaxcp._linalg.saddle import Condensed, CondensedSaddle, FactoredSaddle, condensed_size
from jaxcp._xla.deferred import revise_rarely
from jaxcp._xla.native import LONGEST_REDUCTION
from jaxcp._xla.stack import Stack, map_instances, on_stacks


class _Basis(NamedTuple):
    """The rows that the derivative keeps at zero, and directions that suit them."""

    rows: Array
    adapted: Adapted


class ProgramRule(PairedRule):
    form: Program
    freeze = staticmethod(unguarded)

    def tangent(self, point: Array, change: Change, exists: Array) -> Array:
        rule = self._with_basis(point, exists, is_exact=True)
        active = ActiveSet(rule.factors.rows[: self.form.inequalities])
        return rule.tangent_with(active, point, change, exists)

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
            return self._replace(factors=_Basis(jnp.zeros(0, bool), self.factors))
        form = form if "directions" in vars(form) else form.reduced()  # type: ignore[assignment]
        data = form, self.factors, lax.stop_gradient(point), exists
        return self._replace(factors=on_stacks(partial(_bases, is_exact))(data))

    def likely_active(self, point: Array) -> Array:
        return jnp.zeros(self.form.inequalities, bool)

    def find_centre(self, solution: Array, first: Array, smoothing: Array) -> Centre:
        return on_stacks(partial(_centres))((self.form, self.factors.adapted, solution, smoothing))

    def solve_linearised(
        self, point: Array, active: ActiveSet, pairs: Array, equations: Array, exists: Array
    ) -> Array:
        form, (rows, adapted), n = self.form, self.factors, self.form.primal
        matrix: Any = FactoredSaddle(form.W, form.G, adapted) if len(form.g) else form.W
        if active.ratio is not None:
            # The multipliers are the active members. Dividing by the ratio makes the slacks so.
            is_smoothed = active.ratio > 0
            inverses = jnp.where(is_smoothed, 1 / jnp.where(is_smoothed, active.ratio, 1), 0)
            pairs, rows = inverses * pairs, jnp.concatenate([is_smoothed, rows[len(pairs) :]])
            matrix = CondensedSaddle(form.W, form.G, inverses, adapted)
        chosen = jnp.pad(rows, (n, 0), constant_values=True) & exists
        right = jnp.where(chosen, jnp.concatenate([equations[:n], pairs, equations[n:]]), 0)
        return solve_submatrix(matrix, chosen, right)


@partial(jax.jit, static_argnums=0)
def _bases(is_exact: bool, stack: Stack) -> _Basis:
    m, n = stack.example()[0].G.shape
    is_native = (m + n) * n <= LONGEST_REDUCTION
    return map_instances(lambda data: _basis(is_exact, *data), stack, is_native=is_native)


def _basis(
    is_exact: bool, form: Program, adapted: Adapted | None, point: Array, exists: Array
) -> _Basis:
    (m, n), (right, left, _), G = form.G.shape, form.directions, form.G
    fresh = Adapted(right, left, jnp.full(n, -1, jnp.int32))
    adapted, rows = fresh if adapted is None else adapted, jnp.arange(m, dtype=jnp.int32)
    squares = matvec(jnp.ones(n, G.dtype), right * right + left * left)
    lengths = jnp.sqrt(matvec(G * G, squares))
    is_equation, pushes = rows >= form.inequalities, point[n:] != 0
    wanted = is_equation | pushes
    if is_exact:
        wanted = _binding_rows(form, adapted, point, exists, jnp.sqrt(squares), lengths)
    wanted &= exists

    def add_row(state: tuple[Adapted, Array, Array]) -> tuple[Adapted, Array, Array]:
        adapted, waiting, kept = state
        row, _ = pick(jnp.where(is_equation, 2, pushes.astype(jnp.int32)) << 28, waiting)
        least = (epsilon(G.dtype) ** 0.66 * entry(lengths, row)) ** 2
        adapted, is_dependent = _with_row(adapted, entry(G, row), row, least)
        return adapted, waiting & (rows != row), kept & ~((rows == row) & is_dependent & ~pushes)

    owned = adapted.by_row(jnp.ones(n, G.dtype), m) > 0
    suits = (wanted | ~owned).all()
    start = (
        jax.tree.map(partial(jnp.where, suits), adapted, fresh),
        wanted & ~(owned & suits),
        wanted,
    )
    adapted, _, kept = lax.while_loop(lambda state: state[1].any(), add_row, start)
    # A dependent row with a multiplier may be only nearly dependent, so it stays if there is room.
    owned = adapted.by_row(jnp.ones(n, G.dtype), m) > 0
    return _Basis(jnp.where(kept.sum() <= n if is_exact else False, kept, owned), adapted)


def _binding_rows(
    form: Program, adapted: Adapted, point: Array, exists: Array, units: Array, lengths: Array
) -> Array:
    """The rule of `degenerate.py`, for a program. A weakly active row binds if the critical cone
    keeps it at zero, or if it limits a direction along which W does not curve."""
    (m, n), dtype, W, G = form.G.shape, point.dtype, form.W, form.G
    z, y = jnp.split(point, [n])
    terms = matvec(jnp.abs(W), jnp.abs(z)) + jnp.abs(form.c)
    noise = adapted.by_row(rounding(dtype, 2) * matvec(jnp.abs(adapted.left), terms), m)
    strong = (jnp.arange(m) >= form.inequalities) | (y > noise)
    # A body at rest has z = 0, so the rounding in its gaps is measured against its free fall.
    steepest = matvec(jnp.abs(W), jnp.ones_like(z)).max()
    size = jnp.maximum(jnp.abs(z), jnp.where(steepest > 0, terms / steepest, 0)).max()
    slack = matvec(G, z) + form.g
    reach = matvec(jnp.abs(G), resolution(dtype) * jnp.abs(z) + FLOOR * size)
    weak = ~strong & ((slack <= reach) | (y > 0)) & exists

    def examine() -> Array:
        rows = jnp.concatenate([G, W]) * units[None, :]
        sizes = jnp.concatenate([lengths, matvec(jnp.abs(W), units)])
        tableau = Tableau.of(rows / jnp.where(sizes > 0, sizes, 1)[:, None])
        equations, signed = (jnp.pad(mask, (0, n)) for mask in (strong, weak))
        is_curvature = jnp.arange(m + n) >= m
        found = find_equalities(tableau, equations, signed, is_curvature, rank_tolerance(dtype))
        return strong | (adapted._replace(owners=found.owners).by_row(jnp.ones_like(z), m) > 0)

    return lax.cond(weak.any(), examine, lambda: strong)


def _with_row(adapted: Adapted, normal: Array, row: Array, least: Array) -> tuple[Adapted, Array]:
    """Reflect the free directions so that only one moves the row, unless it is dependent."""
    free, slots = adapted.owners < 0, jnp.arange(len(normal), dtype=jnp.int32)
    parts = [matvec(each, normal) for each in adapted[:2]]
    products = jnp.where(free, parts[0] * parts[1], 0)
    pivot = products.sum()
    slot, enters = pick(logarithm(jnp.abs(products)) >> 1, products > 0)[0], pivot > least
    is_new = (slots == slot) & enters

    def reflect(each: Array, part: Array, opposite: Array) -> Array:
        own = entry(part, slot)
        root = jnp.where(own < 0, -jnp.sqrt(pivot), jnp.sqrt(pivot))
        share, new = part / (pivot + root * own), matvec(jnp.where(free, opposite, 0), each) / pivot
        of_old = jnp.where(is_new, 1, jnp.where(free, root * share, 0))
        of_new = jnp.where(is_new, -1, jnp.where(free, pivot * share, part))
        old, new, of_old, of_new = lax.optimization_barrier(
            (entry(each, slot), new, of_old, of_new)
        )
        change = of_old[:, None] * old[None, :] + of_new[:, None] * new[None, :]
        return each - jnp.where(enters, change, 0)

    right, left = map(reflect, adapted[:2], parts, parts[::-1])
    is_dependent = jnp.abs(products).sum() <= least
    return Adapted(right, left, jnp.where(is_new, row, adapted.owners)), is_dependent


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
    system, (z, y) = Condensed.of(form.W, form.G[:count], adapted, size), jnp.split(solution, [n])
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
