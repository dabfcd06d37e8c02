"""Lemke's complementary pivoting, with refactorisation, restarts and proofs of infeasibility."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.noise import noise
from jaxcp._base.precision import epsilon
from jaxcp._base.status import RUNNING, Status
from jaxcp._forms.affine import AffineBox, Balanced
from jaxcp._forms.base import largest
from jaxcp._forms.orthant import Orthant
from jaxcp._linalg.dense import argmax, entry, first_index
from jaxcp._linalg.scaling import power_of_two
from jaxcp._methods.base import Attempt, IterativeSolver, halt_if
from jaxcp._methods.pivoting.tableau import (
    Tableau,
    artificial_prices,
    assemble,
    complementary_tableau,
    indices,
)
from jaxcp._verdict.affine import check_balanced
from jaxcp._verdict.check import Check
from jaxcp._verdict.farkas import proves_infeasible
from jaxcp._xla.native import LONGEST_REDUCTION, native_on_cpu

_WORK = 4 * 10**9  # tableau entries updated in all: several seconds on a CPU
_REPAIRS = 2  # times that a path may go on from a basis that proved inexact when refactored

# What the next step does.
_FIRST_PIVOT, _COMPLEMENTARY_PIVOT, _SIMPLEX_PIVOT, _REFACTOR, _RESTART, _CERTIFY = range(6)


class _Setup(NamedTuple):
    form: AffineBox
    balanced: Balanced
    orthant: Orthant


class _State(NamedTuple):
    tableau: Tableau
    phase: Array
    entering: Array
    pivots: Array
    """The length of this path."""
    repairs: Array
    restarts: Array
    certificate: Array
    fresh: Array
    """Whether the basis is worth checking for a solution."""
    halt: Array


@dataclasses.dataclass(frozen=True)
class Lemke(IterativeSolver):
    """Lemke's method: follow almost complementary bases until the artificial variable leaves.

    It solves every feasible problem whose M is a P-matrix or copositive-plus, and every problem
    with finite bounds (Lemke, 1965). Ties are broken lexicographically. The final basis is factored
    afresh, and the path goes on from it if rounding had led it astray. A ray proves nothing, so
    after the first one, simplex pivots minimise the artificial variable: that gives a Farkas
    certificate, or shows that other paths are worth trying. For a bimatrix game those include the
    paths of Lemke and Howson (1964).

    A step is a pivot or a factorisation. `z0` is ignored, unless it already solves the problem.

    Attributes:
        restarts: How many further paths to try, each with another covering vector or basis.
    """

    restarts: int = 16

    _accepts = (AffineBox,)

    def _step_cap(self, form: AffineBox) -> int:
        size = form.q.shape[0] * (1 if form.is_orthant else 2)
        affordable = max(_WORK // max(size, 1) ** 2, 3 * form.q.shape[0])
        return min(_longest_path(size) * (2 + self.restarts // 8), affordable)

    def _is_worth_checking(self, state: _State) -> Array:
        return state.fresh

    def _setup(self, form: AffineBox, start: Array) -> _Setup:
        balanced = Balanced(form)
        return _Setup(form, balanced, Orthant(balanced.form))

    def _observe(
        self, form: AffineBox, setup: _Setup, state: _State, tol: Array | None
    ) -> tuple[Array, Check]:
        return check_balanced(setup.balanced, form, setup.orthant.box_point(state.tableau.x()), tol)

    def _init(self, setup: _Setup, start: Array) -> _State:
        A, b, covering = setup.orthant.A, setup.orthant.b, setup.orthant.covering
        zero = jnp.int32(0)
        return _State(
            tableau=assemble(A, b, jnp.zeros(b.shape, bool), covering, zero),
            phase=jnp.int32(_FIRST_PIVOT),
            entering=jnp.int32(len(b)),
            pivots=zero,
            repairs=zero,
            restarts=zero,
            certificate=setup.form.zeros,
            fresh=jnp.array(False),
            halt=halt_if(False),
        )

    def _step(self, setup: _Setup, state: _State) -> _State:
        return self._steps(setup, state, jnp.int32(1))[0]

    def _steps(self, setup: _Setup, state: _State, most: Array) -> tuple[_State, Array]:
        follow = native_on_cpu(_follow) if state.tableau.size <= LONGEST_REDUCTION else _follow
        state, taken = lax.switch(
            (state.phase >= jnp.array([_REFACTOR, _CERTIFY], jnp.int32)).sum(),
            [
                lambda: follow(state, most),
                lambda: (_new_path(setup.orthant, state), jnp.int32(1)),
                lambda: (_certify(setup, state), jnp.int32(1)),
            ],
        )
        spent = (state.phase == _RESTART) & (state.restarts >= self.restarts)
        halt = jnp.where(state.halt == RUNNING, halt_if(spent), state.halt)
        return state._replace(halt=halt), taken

    def _finish(self, form: AffineBox, setup: _Setup, state: _State, attempt: Attempt) -> Attempt:
        proven = attempt.status == Status.INFEASIBLE
        return attempt._replace(certificate=jnp.where(proven, state.certificate, 0))


def _longest_path(size: int) -> int:
    return 10 * size + 200


def _follow(state: _State, most: Array) -> tuple[_State, Array]:
    """Pivot until the path ends, or `most` times."""
    return lax.while_loop(
        lambda loop: (loop[0].phase < _REFACTOR) & ~loop[0].fresh & (loop[1] < most),
        lambda loop: (_pivot(loop[0]), loop[1] + 1),
        (state._replace(fresh=jnp.array(False)), jnp.int32(0)),
    )


def _pivot(state: _State) -> _State:
    tableau, m = state.tableau, state.tableau.size
    simplex, first = state.phase == _SIMPLEX_PIVOT, state.phase == _FIRST_PIVOT
    costs = entry(tableau.entries, tableau.artificial_row)[: m + 1]
    column = jnp.where(simplex, argmax(-costs), state.entering)
    minimal = simplex & (entry(costs, column) >= -(epsilon(costs.dtype) ** 0.7) * largest(costs))
    row, blocked = tableau.blocking_row(column, first)
    moves = blocked & ~minimal & (state.pivots < _longest_path(m))
    leaving = entry(tableau.rows, row)
    tableau = tableau.pivot(jnp.where(moves, row, -1), jnp.where(moves, column, -1))

    # Only the first path has the original covering vector, which a certificate needs.
    original = (state.restarts == 0) & (state.repairs == 0) & ~first
    if_stuck = jnp.where(original, jnp.where(simplex, _CERTIFY, _SIMPLEX_PIVOT), _RESTART)
    if_arrived = jnp.where(simplex, _RESTART, _REFACTOR)
    if_moving = jnp.where(simplex, _SIMPLEX_PIVOT, _COMPLEMENTARY_PIVOT)
    phase = jnp.where(moves, jnp.where(leaving == 2 * m, if_arrived, if_moving), if_stuck)
    return state._replace(
        tableau=tableau,
        phase=phase.astype(jnp.int32),
        entering=first_index(tableau.columns == (leaving + m) % (2 * m)),
        pivots=jnp.where(moves, state.pivots + 1, 0),
        fresh=~moves,  # a ray may start from a point that is a solution to within rounding
    )


def _new_path(orthant: Orthant, state: _State) -> _State:
    """Factor the basis that the last path arrived at, or else one to restart from."""
    m, arrived = len(orthant.b), state.phase == _REFACTOR
    restarts = jnp.where(arrived, state.restarts, state.restarts + 1)
    repairs = jnp.where(arrived, state.repairs + 1, 0)
    draws = noise(2 * m + 1, (_REPAIRS + 2) * restarts + repairs, orthant.b.dtype)
    # Odd restarts change the covering vector alone, and even ones the basis too.
    from_origin = ~arrived & (restarts % 2 == 1)
    basic = jnp.where(arrived, state.tableau.basic_x(), ~from_origin & (draws[:m] < draws[-1] ** 2))
    covering = jnp.where(from_origin, orthant.covering, 1) * (0.01 + draws[m:-1] ** 2)
    label = argmax(draws[:m])
    pair, is_game = _howson_pair(orthant, label)
    howson = from_origin & is_game
    basic = jnp.where(howson, pair, basic)
    tableau = complementary_tableau(orthant.A, orthant.b, basic, covering, restarts)
    tableau = tableau.covered_by(jnp.where(howson, label, m))
    hopeless = ~(largest(tableau.entries) < 1 / epsilon(draws.dtype)) | (repairs > _REPAIRS)
    return state._replace(
        tableau=tableau,
        phase=jnp.where(hopeless, _RESTART, jnp.int32(_FIRST_PIVOT)),
        entering=jnp.int32(m),
        pivots=jnp.int32(0),
        repairs=repairs,
        restarts=restarts,
        fresh=jnp.array(True),
    )


def _howson_pair(orthant: Orthant, label: Array) -> tuple[Array, Array]:
    """An unknown and the best response to it, and whether the two alone can reach feasibility.

    In a game every path from the origin is a ray. Lemke and Howson's starts from this basis
    instead, lets only the pair `label` miss complementarity, and ends at a solution.
    """
    own, b = entry(orthant.A, label, 1), orthant.b
    response = argmax(jnp.where(own > 0, -b / own, -jnp.inf))
    other, positions = entry(orthant.A, response, 1), indices(len(b))
    covers = (own >= 0) & (other >= 0) & ((own + other > 0) | (b >= 0))
    is_game = covers.all() & (entry(own, label) == 0) & (entry(other, label) > 0)
    return (positions == label) | (positions == response), is_game


def _certify(setup: _Setup, state: _State) -> _State:
    orthant = setup.orthant
    y = artificial_prices(orthant.A, orthant.covering, state.tableau)
    y = jnp.where(y > epsilon(y.dtype) ** 0.85 * largest(y), y, 0)
    y = orthant.box_multipliers(y) * setup.balanced.rows
    y /= power_of_two(largest(y))
    halt = halt_if(proves_infeasible(setup.form, y), Status.INFEASIBLE)
    return state._replace(phase=jnp.int32(_RESTART), certificate=y, halt=halt)
