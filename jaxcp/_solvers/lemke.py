"""Lemke's complementary pivoting, with refactorisation and restarts."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._forms.affine import AffineBox, Balanced
from jaxcp._forms.base import Check, largest
from jaxcp._forms.orthant import Orthant
from jaxcp._linalg.dense import SMALL, argmax, entry, exchange, factor, matvec
from jaxcp._solvers.base import IterativeSolver, halt_if
from jaxcp._solvers.noise import noise
from jaxcp._tolerance import epsilon

_REPAIRS = 2  # times that a path may go on from a basis that proved inexact when refactored
_VALUES, _TIE_BREAKER = -2, -1  # the last two columns of the tableau


class _Setup(NamedTuple):
    balanced: Balanced
    orthant: Orthant


class _State(NamedTuple):
    """Variables are labelled i for w_i, m + i for x_i, and 2m for the artificial one."""

    tableau: Array
    """The basic variables in terms of the m + 1 others, then their values, then the tie-breaker."""
    row_labels: Array
    column_labels: Array
    entering: Array
    """The column to enter next, or -1 once the path has ended."""
    pivots: Array
    """The length of this path."""
    repairs: Array
    """How many paths in a row ended at a complementary basis."""
    restarts: Array
    fresh: Array
    """Whether the basis is worth checking for a solution."""
    halt: Array


@dataclasses.dataclass(frozen=True)
class Lemke(IterativeSolver):
    """Lemke's method: follow almost complementary bases until the artificial variable leaves.

    It solves every feasible problem whose M is a P-matrix or copositive-plus, and every problem
    with finite bounds (Cottle, Pang and Stone, section 4.4). Ties are broken lexicographically,
    by a second right-hand side that acts as an infinitesimal perturbation of q. The final basis is
    factored afresh, and the path goes on from it if rounding had led it astray. A step is a pivot
    or a factorisation. `z0` is ignored, unless it already solves the problem.

    Attributes:
        restarts: How many further paths to try after one ends on a ray, each with another covering
            vector or starting basis. A ray proves nothing, so the last one gives STALLED.
    """

    restarts: int = 16

    _accepts = (AffineBox,)

    def _step_cap(self, form: AffineBox) -> int:
        return _longest_path(_size(form)) * (2 + self.restarts // 8)

    def _is_native(self, form: AffineBox) -> bool:
        return _size(form) <= SMALL

    def _is_worth_checking(self, state: _State) -> Array:
        return state.fresh

    def _setup(self, form: AffineBox, start: Array) -> _Setup:
        balanced = Balanced(form)
        return _Setup(balanced, Orthant(balanced.form))

    def _observe(
        self, form: AffineBox, setup: _Setup, state: _State, tol: Array | None
    ) -> tuple[Array, Check]:
        return setup.balanced.check(form, _tableau_point(setup.orthant, state), tol)

    def _init(self, setup: _Setup, start: Array) -> _State:
        A, b, covered = setup.orthant.A, setup.orthant.b, setup.orthant.covered
        labels, zero = _indices(len(b)), jnp.int32(0)
        return _State(
            tableau=_tableau(A, covered.astype(b.dtype), b, zero),
            row_labels=labels,
            column_labels=len(b) + _indices(len(b) + 1),
            entering=jnp.int32(len(b)),
            pivots=zero,
            repairs=zero,
            restarts=zero,
            fresh=jnp.array(False),
            halt=halt_if(False),
        )

    def _step(self, setup: _Setup, state: _State) -> _State:
        state = lax.cond(state.entering < 0, partial(_new_path, setup.orthant), _pivot, state)
        spent = (state.entering < 0) & (state.repairs == 0) & (state.restarts >= self.restarts)
        return state._replace(halt=halt_if(spent))


def _size(form: AffineBox) -> int:
    return form.q.shape[0] * (1 if form.is_orthant else 2)


def _longest_path(size: int) -> int:
    return 10 * size + 200


def _indices(length: int) -> Array:
    return jnp.arange(length, dtype=jnp.int32)


def _tableau(body: Array, covering: Array, values: Array, seed: Array) -> Array:
    tie_breaker = 1 + noise(len(values), -1 - seed, values.dtype)
    return jnp.concatenate([body, jnp.stack([covering, values, tie_breaker], axis=1)], axis=1)


def _holds_x(state: _State) -> Array:
    """Entry (r, i) says whether row r holds x_i."""
    m = len(state.row_labels)
    return state.row_labels[:, None] == m + _indices(m)[None, :]


def _tableau_point(orthant: Orthant, state: _State) -> Array:
    values = state.tableau[:, _VALUES]
    return orthant.box_point(jnp.where(_holds_x(state), values[:, None], 0).sum(axis=0))


def _pivot(state: _State) -> _State:
    tableau, m = state.tableau, len(state.row_labels)
    eps, first = epsilon(tableau.dtype), state.pivots == 0
    values, column = tableau[:, _VALUES], entry(tableau, state.entering, 1)
    # The artificial variable enters at the level that makes the worst row feasible.
    rates = jnp.where(first, column, -column)
    blocks = rates > eps**0.7 * jnp.maximum(largest(column), 1)
    values = jnp.where(first, values, jnp.maximum(values, 0))
    slack = eps**0.85 * largest(values)
    tied = blocks & (values / rates <= jnp.where(blocks, (values + slack) / rates, jnp.inf).min())
    tied &= rates >= eps**0.25 * jnp.where(tied, rates, 0).max()
    order = jnp.where(state.row_labels == 2 * m, -jnp.inf, tableau[:, _TIE_BREAKER] / rates)
    row = argmax(jnp.where(tied, -order, -jnp.inf))
    lost = ~tied.any() | (first & ~(values.min() < 0)) | (state.pivots >= _longest_path(m))

    leaving = entry(state.row_labels, row)
    entering = entry(state.column_labels, state.entering)
    column_labels = jnp.where(_indices(m + 1) == state.entering, leaving, state.column_labels)
    complement = argmax((column_labels == (leaving + m) % (2 * m)).astype(jnp.int32))
    arrived = ~lost & (leaving == 2 * m)
    return state._replace(
        tableau=jnp.where(lost, tableau, exchange(tableau, row, state.entering)),
        row_labels=jnp.where((_indices(m) == row) & ~lost, entering, state.row_labels),
        column_labels=column_labels,
        entering=jnp.where(lost | arrived, -1, complement),
        pivots=state.pivots + 1,
        repairs=jnp.where(lost, 0, state.repairs + arrived.astype(jnp.int32)),
        fresh=lost,  # a ray may start from a point that is a solution to within rounding
    )


def _new_path(orthant: Orthant, state: _State) -> _State:
    """Factor the basis that the last path arrived at, or else one to restart from."""
    A, b, m = orthant.A, orthant.b, len(orthant.b)
    arrived = state.repairs > 0
    restarts = state.restarts + (~arrived).astype(jnp.int32)
    draws = noise(2 * m + 1, 4 * restarts + state.repairs, b.dtype)
    # Odd restarts change the covering vector alone, and even ones the basis too.
    from_origin = ~arrived & (restarts % 2 == 1)
    basic = jnp.where(arrived, _holds_x(state).any(axis=0), ~from_origin & (draws[:m] < draws[-1]))
    covering = jnp.where(from_origin & ~orthant.covered, 0, 0.01 + draws[m:-1] ** 2)

    identity = jnp.eye(m, dtype=b.dtype)
    basis = jnp.where(basic[None, :], -A, identity)
    factors = factor(basis)

    def refine(_: Array, values: Array) -> Array:
        return values + factors.solve(b - matvec(basis, values))

    values = lax.fori_loop(0, 3, refine, jnp.zeros_like(b))
    body = factors.solve(jnp.where(basic[None, :], -identity, A))
    hopeless = ~(largest(body) < 1 / epsilon(b.dtype)) | (state.repairs > _REPAIRS)
    labels = _indices(m)
    return state._replace(
        tableau=_tableau(body, covering, values, restarts),
        row_labels=jnp.where(basic, m + labels, labels),
        column_labels=jnp.append(jnp.where(basic, labels, m + labels), jnp.int32(2 * m)),
        entering=jnp.where(hopeless, -1, jnp.int32(m)),
        pivots=jnp.int32(0),
        repairs=jnp.where(hopeless, 0, state.repairs),
        restarts=restarts,
        fresh=jnp.array(True),
    )
