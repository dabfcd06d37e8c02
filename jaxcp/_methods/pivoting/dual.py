"""The dual active-set method for variational inequalities, quadratic programs among them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._forms.program import Program
from jaxcp._linalg.conjugate import Adapted, Conjugate
from jaxcp._linalg.dense import entry, logarithm, matvec, pick
from jaxcp._xla.native import vectorisable

_ROUNDS = 30
_LARGEST_AS_GENERAL = 24  # beyond it, a loop of its own for symmetric W is worth compiling
_OPEN, _ACTIVE, _EXCUSED = range(3)
_GO_ON, _LOAD, _REFINE, _SEEK = range(4)


class _Setup(NamedTuple):
    W: Array
    c: Array
    G: Array
    g: Array
    ridge: Array
    units: Array
    """How far each unknown yields to a force, in the sense that makes W about the identity."""
    lengths: Array
    """Those of the rows of G, in these units."""
    signed: Array
    """Which rows are inequalities."""
    is_linear: Array


class _Push(NamedTuple):
    """A force that grows until it has closed `gap`, or a multiplier has fallen to zero."""

    force: Array
    gap: Array
    row: Array
    """The constraint that exerts it, or -1 if it is the residual of the balance of forces."""
    gained: Array
    """The multiplier that this constraint has so far."""
    noise: Array
    """For each direction, the part of the force that may be rounding, and so moves nothing."""


class _State(NamedTuple):
    """Each of n slots holds a direction. It is free, or else it belongs to an active constraint,
    which it alone moves. The free directions are conjugate to each other and to the rest."""

    directions: tuple[Array, ...]
    """The right ones and the left ones, or for a symmetric W the one set that is both."""
    owners: Array
    """The row of G in each slot, or -1."""
    multipliers: Array
    z: Array
    push: _Push
    phase: Array
    waiting: Array
    """The rows that are active from the start, and have no slot yet."""
    standing: Array
    """For each row, whether it is open, active, or excused until the next refinement."""
    stride: Array
    """The factor on the costs; see `_first_stride`."""
    peak: Array
    """The largest that z has been since it was refined, which sets its rounding error."""
    rounds: Array
    steps: Array
    going: Array


def dual_active_set(
    problem: Program, conjugate: Conjugate, start: Array | None, most: Array
) -> tuple[Array, Array, Array, Adapted]:
    """z with the multipliers, the number of steps, whether they ran out, and the last directions.

    From the solution without inequalities, a step takes in the most violated one, or releases one
    whose multiplier would turn negative (Goldfarb and Idnani). It costs a few passes over n x n
    matrices and one over G. The free directions change by reflections, so the condition number of
    the constraints is never squared.

    When nothing is violated, the residual is applied as one more force. That refines the answer,
    and where W needed a ridge it is a step of the proximal point method, which removes the ridge.
    The rows that are tight at `start` begin as active, and taking them in counts as no step.
    """
    n, m = len(problem.c), len(problem.g)
    # A row that is never violated spares the steps a case for having none.
    G, g = (problem.G, problem.g) if m else (jnp.zeros((1, n), problem.c.dtype), problem.c[:1] * 0)
    c, W, G, g, (right, left, ridge), start = vectorisable(
        problem.c, problem.W, G, g, conjugate, start
    )
    ones, rows = jnp.ones_like(c), jnp.arange(len(g), dtype=jnp.int32)
    squares = matvec(ones, right * right + left * left)
    lengths = jnp.sqrt(matvec(G * G, squares))
    units, signed = jnp.sqrt(squares), rows < problem.inequalities
    setup = _Setup(W, c, G, g, ridge, units, lengths, signed, matvec(jnp.abs(W), ones).max() == 0)

    waiting = ~setup.signed & (rows < m)
    z = jnp.zeros_like(c) if start is None else start
    if start is not None:
        reach = lengths * _size(setup, z)
        waiting |= jnp.abs(matvec(G, z) + g) < epsilon(c.dtype) ** 0.7 * reach
    zero, free = jnp.zeros((), c.dtype), jnp.full(len(c), -1, jnp.int32)

    def search(*directions: Array) -> tuple[Array, Array, Array, Array, Adapted]:
        state = _State(
            directions,
            free,
            jnp.zeros_like(c),
            z,
            _Push(c, zero, jnp.int32(-1), zero, c),
            jnp.where(waiting.any(), jnp.int32(_LOAD), _REFINE),
            waiting,
            jnp.where(signed, jnp.int32(_OPEN), _ACTIVE),
            _first_stride(setup),
            zero,
            jnp.int32(0),
            jnp.int32(0),
            jnp.array(True),
        )
        state = lax.while_loop(
            lambda state: state.going & ((state.steps < most) | (state.rounds == 0)),
            lambda state: _step(setup, state),
            state,
        )
        adapted = Adapted(
            state.directions[0][:n, :n], state.directions[-1][:n, :n], state.owners[:n]
        )
        return state.z, state.multipliers / state.stride, state.steps, state.going, adapted

    if n <= _LARGEST_AS_GENERAL:
        z, multipliers, steps, going, adapted = search(right, left)
    else:
        asymmetry = matvec(jnp.abs(W - W.T), setup.units) * setup.units
        z, multipliers, steps, going, adapted = lax.cond(
            asymmetry.max() <= epsilon(c.dtype) ** 0.6,
            lambda: search(right),
            lambda: search(right, left),
        )
    return jnp.concatenate([z[:n], adapted.by_row(multipliers[:n], m)]), steps, going, adapted


def _first_stride(setup: _Setup) -> Array:
    """A linear program's ridge has no units. This scales its costs, so that the first step goes
    well beyond the constraints, and not so far that rounding loses them. Later ones grow, for
    the sake of costs that are small beside the others."""
    distances = jnp.where(setup.signed, setup.g, -jnp.abs(setup.g)) / setup.lengths
    is_known = jnp.isfinite(distances)
    behind = jnp.where(is_known, -distances, 0).max()
    ahead = jnp.where(is_known & (distances > 0), distances, jnp.inf).min()
    stride = jnp.where(behind > 0, behind, ahead) / jnp.abs(setup.c * setup.units).max()
    usable = setup.is_linear & (stride > 0) & (stride < jnp.inf)
    return jnp.where(usable, epsilon(stride.dtype) ** -0.25 * stride, 1)


def _size(setup: _Setup, z: Array) -> Array:
    return jnp.where(z == 0, 0, jnp.abs(z) / setup.units).max()


def _step(setup: _Setup, state: _State) -> _State:
    eps, before = epsilon(state.z.dtype), state.z
    push, z = _next_push(setup, state)
    directions, owners, multipliers = state.directions, state.owners, state.multipliers
    free, is_row, loading = owners < 0, push.row >= 0, state.phase == _LOAD
    length = entry(setup.lengths, jnp.maximum(push.row, 0))

    parts = [matvec(each, push.force) for each in directions]
    pushes = free & (jnp.abs(parts[-1]) > push.noise)
    products = jnp.where(pushes, parts[0] * parts[-1], 0)
    pivot = products.sum()
    # A row that depends on the active ones moves nothing, and only shifts their multipliers.
    is_free = jnp.where(is_row, pivot > (eps**0.66 * length) ** 2, pushes.any())
    moves = is_free | ~is_row
    responses = [
        matvec(jnp.where(pushes & is_free, part, 0), each)
        for part, each in zip(parts[::-1], directions, strict=True)
    ]

    falls = jnp.where(free, 0, parts[-1])
    weights = jnp.take(jnp.where(setup.signed, setup.lengths, 0), owners, mode="clip")
    blocks = (falls * weights > jnp.where(is_row, eps**0.66 * length, 0)) & ~loading
    ratios = multipliers / falls
    blocker, is_blocked = pick(-(logarithm(jnp.abs(ratios)) >> 1), blocks)
    limit = entry(ratios, blocker)
    whole = jnp.where(is_row, push.gap / pivot, push.gap)
    peak = jnp.maximum(state.peak, _size(setup, z))
    is_real = push.gap > 32 * eps * length * peak
    releases = is_blocked & jnp.where(moves, limit < whole, is_real)
    enters = is_row & moves & ~releases
    amount = jnp.where(releases, limit, jnp.where(moves, whole, 0))

    slot = jnp.where(releases, blocker, pick(logarithm(jnp.abs(products)) >> 1, products > 0)[0])
    changed = (jnp.arange(len(z), dtype=jnp.int32) == slot) & (enters | releases)
    updates = lax.cond(
        releases,
        lambda: _release(setup, directions, slot, free),
        lambda: _enter(directions, slot, free, enters, parts, responses, pivot),
    )
    directions = tuple(
        _updated(each, changed, *by) for each, by in zip(directions, updates, strict=True)
    )

    z += amount * responses[0]
    multipliers -= amount * falls
    multipliers = jnp.where(weights > 0, jnp.maximum(multipliers, 0), multipliers)
    gained = push.gained + amount
    push = push._replace(gap=push.gap - amount * jnp.where(is_row, pivot, 1), gained=gained)
    rows = jnp.arange(len(setup.g), dtype=jnp.int32)
    waiting = state.waiting & (rows != push.row)
    refined = ~is_row & ~releases
    leaves = jnp.where(
        releases, rows == entry(owners, slot), refined & (state.standing == _EXCUSED)
    )
    settles = (rows == push.row) & setup.signed & ~releases
    standing = jnp.where(settles, jnp.where(enters, jnp.int32(_ACTIVE), _EXCUSED), state.standing)
    standing = jnp.where(leaves, _OPEN, standing)

    size, change = _size(setup, z), _size(setup, z - before)
    converged = refined & (state.phase == _SEEK) & (change <= eps**0.6 * size)
    converged &= ~(setup.is_linear & is_free)
    # What is left of an exact zero would break a constraint that has no constant.
    z = jnp.where(
        refined & (jnp.abs(z) <= 4 * eps * jnp.maximum(size, 32 * change) * setup.units), 0, z
    )
    growth = jnp.where(setup.is_linear & refined & (state.rounds > 1), 16, jnp.ones_like(size))
    after_loading = jnp.where(waiting.any(), jnp.int32(_LOAD), _REFINE)
    return _State(
        directions,
        jnp.where(changed, jnp.where(enters, push.row, -1), owners),
        growth * jnp.where(changed, jnp.where(enters, gained, 0), multipliers),
        z,
        push,
        jnp.where(releases, _GO_ON, jnp.where(loading, after_loading, _SEEK)),
        waiting,
        standing,
        growth * state.stride,
        jnp.where(refined, size, peak),
        state.rounds + refined.astype(jnp.int32),
        state.steps + ((state.rounds > 0) & ~converged).astype(jnp.int32),
        ~converged & (state.rounds < _ROUNDS) & jnp.isfinite(amount),
    )


def _next_push(setup: _Setup, state: _State) -> tuple[_Push, Array]:
    """Also z, which a refinement first puts back on the active constraints."""
    W, c, G, g = setup[:4]
    z, zero, none = state.z, jnp.zeros((), state.z.dtype), jnp.full_like(state.z, -1)

    def load() -> tuple[_Push, Array]:
        # Equations come last in G, and must have their slots first.
        row, _ = pick(jnp.zeros(len(g), jnp.int32), state.waiting)
        return _Push(entry(G, row), zero, row, zero, none), z

    def refine(values: Array) -> tuple[_Push, Array]:
        active = state.owners >= 0
        gaps = jnp.where(active, jnp.take(values, state.owners, mode="clip"), 0)
        placed = z - matvec(gaps, state.directions[0])
        pull = matvec(state.multipliers, jnp.take(G, state.owners, 0, mode="clip"))
        force = pull - matvec(W, placed) - state.stride * c
        terms = matvec(jnp.abs(state.directions[-1]), jnp.abs(state.stride * c))
        noise = jnp.where(state.rounds < 2, 0, 4 * epsilon(z.dtype) * terms)
        return _Push(force, zero + 1, jnp.int32(-1), zero, noise), placed

    def seek() -> tuple[_Push, Array]:
        values = matvec(G, z) + g
        violated = (state.standing == _OPEN) & (values < -2 * epsilon(z.dtype) * jnp.abs(g))
        row, found = pick(logarithm(jnp.abs(values) / setup.lengths) >> 1, violated)
        return lax.cond(
            found & (state.phase == _SEEK),
            lambda: (_Push(entry(G, row), -entry(values, row), row, zero, none), z),
            lambda: refine(values),
        )

    return lax.switch(state.phase, [lambda: (state.push, z), load, seek])


_Update = tuple[Array, Array, Array, Array]
"""The slot's old direction and its share in each of the others, and the same for the new one."""


def _updated(directions: Array, changed: Array, *update: Array) -> Array:
    old, of_old, new, of_new = update
    of_old, of_new = lax.optimization_barrier(
        (jnp.where(changed, 1, of_old), jnp.where(changed, -1, of_new))
    )
    return directions - of_old[:, None] * old[None, :] - of_new[:, None] * new[None, :]


def _enter(
    directions: tuple[Array, ...],
    slot: Array,
    free: Array,
    enters: Array,
    parts: list[Array],
    responses: list[Array],
    pivot: Array,
) -> list[_Update]:
    """Reflect the free directions so that only the one in `slot` moves the new constraint."""

    def update(each: Array, part: Array, response: Array) -> _Update:
        own = entry(part, slot)
        root = jnp.where(own < 0, -jnp.sqrt(pivot), jnp.sqrt(pivot))
        share = part * (1 / (pivot + root * own))
        of_old = jnp.where(enters & free, root * share, 0)
        of_new = jnp.where(enters, jnp.where(free, pivot * share, part), 0)
        return entry(each, slot), of_old, jnp.where(enters, response * (1 / pivot), 0), of_new

    return list(map(update, directions, parts, responses))


def _release(
    setup: _Setup, directions: tuple[Array, ...], slot: Array, free: Array
) -> list[_Update]:
    """Free the direction in `slot`, and make the other active ones conjugate to it."""

    def update(each: Array, other: Array, is_right: bool) -> _Update:
        old, opposite = entry(each, slot), entry(other, slot)
        force = matvec(opposite, setup.W) if is_right else matvec(setup.W, opposite)
        couplings = matvec(each, force + setup.ridge * opposite)
        inverse = 1 / entry(couplings, slot)
        of_old = jnp.where(free, 0, couplings * inverse)
        return old, of_old, old * jnp.sqrt(inverse), jnp.zeros_like(old)

    return list(map(update, directions, directions[::-1], (True, False)))
