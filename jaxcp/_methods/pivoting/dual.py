"""The dual active-set method for variational inequalities, quadratic programs among them."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._forms.program import Program
from jaxcp._linalg.conjugate import Adapted
from jaxcp._linalg.dense import entry, logarithm, matvec, pick
from jaxcp._methods.base import Limits
from jaxcp._methods.finite import FiniteSolver, Found
from jaxcp._xla.fusion import computed_first
from jaxcp._xla.native import LONGEST_REDUCTION, fits_a_kernel, native_on_cpu, vectorisable

_ROUNDS = 30
_LARGEST_AS_GENERAL = 24  # beyond it, a loop of its own for symmetric W is worth compiling

# A row's role. An initial one is active from the start and has no direction yet. A dependent one
# is implied by the active rows, or conflicts with them, and is passed over until the round ends.
_INACTIVE, _ACTIVE, _INITIAL, _DEPENDENT = range(4)
# What the next step does. The last two end a round; after the very last, it may have converged.
_RESUME, _ADD_INITIAL, _REFINE, _ADD_VIOLATED, _REFINED, _REFINED_AT_ONCE = range(6)


@dataclasses.dataclass(frozen=True)
class DualActiveSet(FiniteSolver):
    """The dual active-set method of Goldfarb and Idnani, for a dense `AffineVI` or `QP`.

    From the solution without inequalities, a step adds the most violated one, or drops one whose
    multiplier would turn negative. It ends in finitely many steps if M is symmetric and positive
    definite. A singular M gets proximal steps, and a nonsymmetric one must be monotone, with a skew
    part that does not dominate. The rows that are tight at `z0` begin as active, and adding them
    counts as no step. It never reports `INFEASIBLE`.
    """

    _accepts = (Program,)

    def _step_cap(self, form: Program) -> int:
        return 6 * min(form.G.shape) + min(len(form.g), 50 * form.primal + 500) + 40

    def _is_native(self, form: Program) -> bool:
        return fits_a_kernel(form)

    def _search(self, form: Program, start: Array, limits: Limits) -> Found:
        search = dual_active_set
        if not self._is_native(form) and max(form.G.shape) <= LONGEST_REDUCTION:
            search = native_on_cpu(search)
        return search(form, start[: form.primal] if limits.warm else None, limits.max_steps)


class _Setup(NamedTuple):
    W: Array
    c: Array
    G: Array
    g: Array
    ridge: Array
    units: Array
    """Those of the unknowns in which W is about the identity."""
    lengths: Array
    """Those of the rows of G, in these units."""
    widths: Array
    """The lengths of the columns of G."""
    signed: Array
    """Which rows are inequalities."""
    is_linear: Array


class _Move(NamedTuple):
    """A multiple of `normal` joins the stationarity condition. It grows until it has closed `gap`,
    or a multiplier has fallen to zero."""

    normal: Array
    gap: Array
    row: Array
    """The constraint with that normal, or -1 if it is the residual of stationarity."""
    multiplier: Array
    """The multiple so far."""
    noise: Array
    """For each direction, the part of the normal that may be rounding, and so moves nothing."""


class _State(NamedTuple):
    """Each of n slots holds a direction. It is free, or else it belongs to an active constraint,
    which it alone moves. The free directions are conjugate to each other and to the rest."""

    directions: tuple[Array, ...]
    """The right ones and the left ones, or for a symmetric W the one set that is both."""
    owners: Array
    """The row of G in each slot, or -1."""
    multipliers: Array
    z: Array
    previous: Array
    peaks: Array
    """The largest that each unknown has been in this round, which sets the rounding error."""
    move: _Move
    phase: Array
    roles: Array
    steps: Array


class _Round(NamedTuple):
    state: _State
    number: Array
    scale: Array
    """The factor on the costs; see `_first_scale`."""
    going: Array


def dual_active_set(form: Program, start: Array | None, most: Array) -> Found:
    """A step costs a few passes over n x n matrices and one over G. The free directions change by
    reflections, so the condition number of the constraints is never squared.

    When nothing is violated, a step along the residual ends the round. That refines the answer,
    and where W needed a ridge it is a step of the proximal point method, which removes the ridge.
    """
    n, m = form.primal, len(form.g)
    # A row that is never violated spares the steps a case for having none.
    G, g = (form.G, form.g) if m else (jnp.zeros((1, n), form.c.dtype), form.c[:1] * 0)
    c, W, G, g, (right, left, ridge), start = vectorisable(
        form.c, form.W, G, g, form.directions, start
    )
    ones, rows = jnp.ones_like(c), jnp.arange(len(g), dtype=jnp.int32)
    squares = matvec(ones, right * right + left * left)
    lengths = jnp.sqrt(matvec(G * G, squares))
    units, signed = jnp.sqrt(squares), rows < form.inequalities
    widths = jnp.sqrt(matvec(jnp.ones_like(g), G * G))
    is_linear = matvec(jnp.abs(W), ones).max() == 0
    setup = _Setup(W, c, G, g, ridge, units, lengths, widths, signed, is_linear)

    zero, zeros, initial = jnp.zeros((), c.dtype), jnp.zeros_like(c), ~signed & (rows < m)
    z = zeros if start is None else start
    if start is not None:
        initial |= _likely_active(setup, right, left, start)

    def search(*directions: Array) -> tuple[Array, Array, Array, Adapted]:
        owners = jnp.full(len(c), -1, jnp.int32)
        roles = jnp.where(initial, jnp.int32(_INITIAL), _INACTIVE)
        phase = jnp.int32(_ADD_INITIAL if form.equalities and start is None else _REFINE)
        if start is not None:
            directions, owners, roles = _add_all_initial(setup, directions, owners, roles)
        move = _Move(c, zero, jnp.int32(-1), zero, c)
        state = _State(directions, owners, zeros, z, z, zeros, move, phase, roles, jnp.int32(0))
        first = _Round(state, jnp.int32(0), _first_scale(setup), jnp.array(True))
        state, _, scale, _ = lax.while_loop(lambda x: x.going, partial(_round, setup, most), first)
        right, left = (state.directions[side][:n, :n] for side in (0, -1))
        adapted = Adapted(right, left, state.owners[:n])
        return state.z, state.multipliers / scale, state.steps, adapted

    if form.is_symmetric:
        z, multipliers, steps, adapted = search(right)
    elif n <= _LARGEST_AS_GENERAL:
        z, multipliers, steps, adapted = search(right, left)
    else:
        asymmetry = matvec(jnp.abs(W - W.T), units) * units
        z, multipliers, steps, adapted = lax.cond(
            asymmetry.max() <= epsilon(c.dtype) ** 0.6,
            lambda: search(right),
            lambda: search(right, left),
        )
    is_tiny = _size(setup, z) <= epsilon(c.dtype) * jnp.abs(c * units).max()
    found = z[:n], multipliers[:n]
    z, multipliers = lax.cond(is_tiny, lambda: _at_origin(form, adapted, *found), lambda: found)
    return Found(
        jnp.concatenate([z, adapted.by_row(multipliers, m)]), steps, steps >= most, adapted
    )


def _at_origin(form: Program, adapted: Adapted, z: Array, by_slot: Array) -> tuple[Array, Array]:
    """Where the answer is the origin, as for a body at rest, each round only shrinks the rounding
    in z and the multipliers. What is left would break the conditions that have no constant."""
    eps, m = epsilon(z.dtype), len(form.g)
    is_noise = jnp.abs(by_slot) <= eps * matvec(jnp.abs(adapted.left), jnp.abs(form.c))
    multipliers = adapted.by_row(by_slot, m)
    is_active = (multipliers != 0) | (jnp.arange(m) >= form.inequalities)
    terms = matvec(jnp.abs(multipliers), jnp.abs(form.G)) + jnp.abs(form.c)
    is_origin = (jnp.abs(matvec(form.W, z)) <= 8 * eps * terms).all()
    is_origin &= jnp.where(is_active, form.g == 0, form.g >= 0).all()
    return jnp.where(is_origin, 0, z), jnp.where(is_origin & is_noise, 0, by_slot)


def _likely_active(setup: _Setup, right: Array, left: Array, start: Array) -> Array:
    """The rows that are tight at the start. If most of them hold at the solution without
    constraints, the start is a poor one, and only the others count."""
    W, c, G, g = setup[:4]
    slacks, reach = matvec(G, start) + g, setup.lengths * _size(setup, start)
    is_tight = setup.signed & (jnp.abs(slacks) < epsilon(c.dtype) ** 0.7 * reach)
    is_crossed = matvec(G, matvec(matvec(left, matvec(W, start) + c), right)) > 0
    is_poor = jnp.where(is_tight, jnp.where(is_crossed, -1, jnp.int32(1)), 0).sum() > 0
    return is_tight & (is_crossed | ~is_poor)


def _add_all_initial(
    setup: _Setup, directions: tuple[Array, ...], owners: Array, roles: Array
) -> tuple[tuple[Array, ...], Array, Array]:
    """What as many steps would do, in half the time. A few equations are not worth its code."""
    slots, rows = (jnp.arange(len(x), dtype=jnp.int32) for x in (owners, roles))

    def add(state: tuple[Any, ...]) -> tuple[Any, ...]:
        directions, owners, roles, row, _ = state
        free, normal = owners < 0, entry(setup.G, row)
        parts = [matvec(each, normal) for each in directions]
        products = jnp.where(free, parts[0] * parts[-1], 0)
        pivot, slot = products.sum(), pick(logarithm(jnp.abs(products)) >> 1, products > 0)[0]
        adds = pivot > (epsilon(pivot.dtype) ** 0.66 * entry(setup.lengths, row)) ** 2
        updates = _add(slot, free, adds, parts, _responses(directions, parts, free), pivot)
        olds, updates = computed_first(([entry(x, slot) for x in directions], updates))
        role = jnp.where(adds | ~setup.signed, jnp.int32(_ACTIVE), _DEPENDENT)
        roles = jnp.where(rows == row, role, roles)
        owners = jnp.where((slots == slot) & adds, row, owners)
        return _updated(directions, olds, updates), owners, roles, *_next_initial(roles)

    return lax.while_loop(lambda x: x[-1], add, (directions, owners, roles, *_next_initial(roles)))[
        :3
    ]


def _next_initial(roles: Array) -> tuple[Array, Array]:
    """The last such row, since the equations must have their slots first, and whether any is."""
    return pick(jnp.zeros(len(roles), jnp.int32), roles == _INITIAL)


def _first_scale(setup: _Setup) -> Array:
    """A linear program's ridge has no units. This scales its costs, so that the first step goes
    well beyond the constraints, and not so far that rounding loses them. Later ones grow, for
    the sake of costs that are small beside the others."""
    distances = jnp.where(setup.signed, setup.g, -jnp.abs(setup.g)) / setup.lengths
    is_known = jnp.isfinite(distances)
    behind = jnp.where(is_known, -distances, 0).max()
    ahead = jnp.where(is_known & (distances > 0), distances, jnp.inf).min()
    scale = jnp.where(behind > 0, behind, ahead) / jnp.abs(setup.c * setup.units).max()
    usable = setup.is_linear & (scale > 0) & (scale < jnp.inf)
    return jnp.where(usable, epsilon(scale.dtype) ** -0.25 * scale, 1)


def _size(setup: _Setup, z: Array) -> Array:
    return jnp.where(z == 0, 0, jnp.abs(z) / setup.units).max()


def _reach(setup: _Setup, sizes: Array) -> Array:
    """For each unknown, the largest of all, whose rounding can reach it. In W's units a stiff
    unknown would dwarf the others, so the units of G's columns set a limit."""
    return jnp.fmin(setup.units * _size(setup, sizes), (setup.widths * sizes).max() / setup.widths)


def _round(setup: _Setup, most: Array, last: _Round) -> _Round:
    def may_step(state: _State) -> Array:
        return (state.phase < _REFINED) & ((state.steps < most) | (last.number == 0))

    state = lax.while_loop(may_step, partial(_step, setup, last.number, last.scale), last.state)
    z, eps, change = state.z, epsilon(state.z.dtype), jnp.abs(state.z - state.previous)
    is_refined = state.phase >= _REFINED
    size = _size(setup, z)
    converged = (state.phase == _REFINED_AT_ONCE) & (_size(setup, change) <= eps**0.6 * size)
    # What is left of an exact zero would break a constraint that has no constant.
    noise = 4 * eps * _reach(setup, jnp.maximum(jnp.abs(z), 32 * change))
    z = jnp.where(jnp.abs(z) <= noise, 0, z)
    growth = jnp.where(setup.is_linear & (last.number > 1), 16, jnp.ones_like(size))
    state = state._replace(
        multipliers=growth * state.multipliers,
        z=z,
        peaks=jnp.abs(z),
        phase=jnp.int32(_ADD_VIOLATED),
        roles=jnp.where(state.roles == _DEPENDENT, _INACTIVE, state.roles),
        steps=jnp.where(last.number == 0, 0, state.steps - converged.astype(jnp.int32)),
    )
    going = is_refined & ~converged & (last.number < _ROUNDS) & (state.steps < most)
    return _Round(state, last.number + 1, growth * last.scale, going & jnp.isfinite(size))


def _step(setup: _Setup, number: Array, scale: Array, state: _State) -> _State:
    eps = epsilon(state.z.dtype)
    move, z = _next_move(setup, number, scale, state)
    directions, owners, multipliers = state.directions, state.owners, state.multipliers
    free, is_row, is_initial = owners < 0, move.row >= 0, state.phase == _ADD_INITIAL
    length = entry(setup.lengths, jnp.maximum(move.row, 0))

    parts = [matvec(each, move.normal) for each in directions]
    moving = free & (jnp.abs(parts[-1]) > move.noise)
    products = jnp.where(moving, parts[0] * parts[-1], 0)
    pivot = products.sum()

    falls = jnp.where(free, 0, parts[-1])
    weights = jnp.take(jnp.where(setup.signed, setup.lengths, 0), owners, mode="clip")
    blocks = (falls * weights > jnp.where(is_row, eps**0.66 * length, 0)) & ~is_initial
    ratios = multipliers / falls
    blocker, is_blocked = pick(-(logarithm(jnp.abs(ratios)) >> 1), blocks)

    def exceeds_rounding() -> Array:
        reach = move.normal * _reach(setup, state.peaks)
        return move.gap > 32 * eps * jnp.sqrt((reach * reach).sum())

    # A row that depends on the active ones moves nothing, and only shifts their multipliers. If no
    # multiplier can give way, even a tiny angle counts: a stiff unknown makes one.
    is_clear = pivot > jnp.where(is_row, (eps**0.66 * length) ** 2, -jnp.inf)
    is_violated = lax.cond(is_clear, lambda: jnp.array(True), exceeds_rounding)
    moves = is_clear | (is_violated & ~is_blocked & (pivot > (2 * eps * length) ** 2))
    whole, limit = jnp.where(is_row, move.gap / pivot, move.gap), entry(ratios, blocker)
    drops = is_blocked & jnp.where(moves, limit < whole, is_violated)
    adds = is_row & moves & ~drops
    amount = jnp.where(drops, limit, jnp.where(moves, whole, 0))
    slot = jnp.where(drops, blocker, pick(logarithm(jnp.abs(products)) >> 1, products > 0)[0])
    # Without the barrier, XLA would compile these decisions again for each of their uses.
    drops, adds, amount, slot = lax.optimization_barrier((drops, adds, amount, slot))

    responses = _responses(directions, parts, moving)
    changed = (jnp.arange(len(z), dtype=jnp.int32) == slot) & (adds | drops)
    olds = computed_first([entry(each, slot) for each in directions])
    updates = lax.cond(
        drops,
        lambda: _drop(setup, directions, olds, slot, free),
        lambda: _add(slot, free, adds, parts, responses, pivot),
    )
    directions = _updated(directions, olds, updates)

    z = jnp.where(moves, z + amount * responses[0], z)
    multipliers -= amount * falls
    multipliers = jnp.where(weights > 0, jnp.maximum(multipliers, 0), multipliers)
    gained = move.multiplier + amount
    rows = jnp.arange(len(setup.g), dtype=jnp.int32)
    role = jnp.where(
        drops, _INACTIVE, jnp.where(adds | ~setup.signed, jnp.int32(_ACTIVE), _DEPENDENT)
    )
    roles = jnp.where(rows == jnp.where(drops, entry(owners, slot), move.row), role, state.roles)

    # A linear program goes on for as long as its costs move z at all.
    is_at_once = (state.phase == _ADD_VIOLATED) & ~(setup.is_linear & moving.any())
    after_initial = jnp.where((roles == _INITIAL).any(), jnp.int32(_ADD_INITIAL), _REFINE)
    after_row = jnp.where(is_initial, after_initial, _ADD_VIOLATED)
    after_residual = jnp.where(is_at_once, jnp.int32(_REFINED_AT_ONCE), _REFINED)
    return _State(
        directions,
        jnp.where(changed, jnp.where(adds, move.row, -1), owners),
        jnp.where(changed, jnp.where(adds, gained, 0), multipliers),
        z,
        state.z,
        jnp.maximum(state.peaks, jnp.abs(z)),
        move._replace(gap=move.gap - amount * jnp.where(is_row, pivot, 1), multiplier=gained),
        jnp.where(drops, _RESUME, jnp.where(is_row, after_row, after_residual)),
        roles,
        state.steps + 1,
    )


def _next_move(setup: _Setup, number: Array, scale: Array, state: _State) -> tuple[_Move, Array]:
    """Also z, which a refinement first puts back on the active constraints."""
    W, c, G, g = setup[:4]
    z, zero, none = state.z, jnp.zeros((), state.z.dtype), jnp.full_like(state.z, -1)

    def add_initial() -> tuple[_Move, Array]:
        row, _ = _next_initial(state.roles)
        return _Move(entry(G, row), zero, row, zero, none), z

    def refine(values: Array) -> tuple[_Move, Array]:
        active = state.owners >= 0
        gaps = jnp.where(active, jnp.take(values, state.owners, mode="clip"), 0)
        placed = z - matvec(gaps, state.directions[0])
        normals = matvec(state.multipliers, jnp.take(G, state.owners, 0, mode="clip"))
        residual = normals - matvec(W, placed) - scale * c
        terms = matvec(jnp.abs(state.directions[-1]), jnp.abs(scale * c))
        noise = jnp.where(number < 2, 0, 4 * epsilon(z.dtype) * terms)
        return _Move(residual, zero + 1, jnp.int32(-1), zero, noise), placed

    def add_violated() -> tuple[_Move, Array]:
        values = matvec(G, z) + g
        violated = (state.roles == _INACTIVE) & (values < -2 * epsilon(z.dtype) * jnp.abs(g))
        row, found = pick(logarithm(jnp.abs(values) / setup.lengths) >> 1, violated)
        return lax.cond(
            found & (state.phase == _ADD_VIOLATED),
            lambda: (_Move(entry(G, row), -entry(values, row), row, zero, none), z),
            lambda: refine(values),
        )

    return lax.switch(state.phase, [lambda: (state.move, z), add_initial, add_violated])


_Update = tuple[Array, Array, Array]
"""The share that each direction loses of the slot's old one, the new one, and the share of that."""


def _responses(directions: tuple[Array, ...], parts: list[Array], moving: Array) -> list[Array]:
    """How z moves with a multiple of the normal, and the same for the transposed problem."""
    pairs = zip(parts[::-1], directions, strict=True)
    return [matvec(jnp.where(moving, part, 0), each) for part, each in pairs]


def _updated(
    directions: tuple[Array, ...], olds: list[Array], updates: list[_Update]
) -> tuple[Array, ...]:
    return tuple(
        each - of_old[:, None] * old[None, :] - of_new[:, None] * new[None, :]
        for each, old, (of_old, new, of_new) in zip(directions, olds, updates, strict=True)
    )


def _add(
    slot: Array, free: Array, adds: Array, parts: list[Array], responses: list[Array], pivot: Array
) -> list[_Update]:
    """Reflect the free directions so that only the one in `slot` moves the new constraint."""
    here = jnp.arange(len(free), dtype=jnp.int32) == slot

    def update(part: Array, response: Array) -> _Update:
        own = entry(part, slot)
        root = jnp.where(own < 0, -jnp.sqrt(pivot), jnp.sqrt(pivot))
        share = part * (1 / (pivot + root * own))
        of_old = jnp.where(adds & free, jnp.where(here, 1, root * share), 0)
        of_new = jnp.where(adds, jnp.where(here, -1, jnp.where(free, pivot * share, part)), 0)
        return of_old, jnp.where(adds, response * (1 / pivot), 0), of_new

    return list(map(update, parts, responses))


def _drop(
    setup: _Setup, directions: tuple[Array, ...], olds: list[Array], slot: Array, free: Array
) -> list[_Update]:
    """Free the direction in `slot`, and make the other active ones conjugate to it."""
    here = jnp.arange(len(free), dtype=jnp.int32) == slot

    def update(each: Array, old: Array, opposite: Array, is_right: bool) -> _Update:
        image = matvec(opposite, setup.W) if is_right else matvec(setup.W, opposite)
        couplings = matvec(each, image + setup.ridge * opposite)
        inverse = 1 / entry(couplings, slot)
        of_old = jnp.where(here, 1, jnp.where(free, 0, couplings * inverse))
        return of_old, old * jnp.sqrt(inverse), -here.astype(old.dtype)

    return list(map(update, directions, olds, olds[::-1], (True, False)))
