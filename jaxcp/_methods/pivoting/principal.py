"""Principal pivoting: the first attempt on small dense problems."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import data_tolerance, epsilon
from jaxcp._base.pytree import select
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import largest
from jaxcp._linalg.delayed import Delayed
from jaxcp._linalg.dense import SMALL, diagonal, entry, logarithm, pick
from jaxcp._methods.terminating import TerminatingSolver
from jaxcp._xla.fusion import computed_first
from jaxcp._xla.native import LONGEST_REDUCTION, native, vectorisable

_NEAR = 0.15  # a start with a larger relative residual takes more pivots than no start does


class _Basis(NamedTuple):
    """Of each pair `z_i, f_i`, one is *basic* and follows from the tableau. The other is held."""

    scale: Array
    """A basic variable is stored times this, a held one over it. Negative where z is basic."""
    held: Array | None
    """z where it is held, and else zero. None if it is all zero."""
    least: Array | None
    """The range that complementarity allows the stored basic variable. None on the orthant."""
    most: Array | None


class _Guess(NamedTuple):
    """The user's start."""

    z: Array
    f: Array
    is_far: Array


class _State(NamedTuple):
    tableau: Delayed
    pivots: Array
    """The tableau's diagonal. Read from there, it would keep the update from working in place."""
    basic: Array
    basis: _Basis
    pivot_sizes: Array
    """The largest value that each diagonal entry has had, which sets its rounding error."""
    basic_sizes: Array
    """The same for each basic variable."""
    guess: _Guess | None
    next: Array
    going: Array


@dataclasses.dataclass(frozen=True)
class PrincipalPivoting(TerminatingSolver):
    """Exchange the most violated variable with its complement, by one rank-one update a step.

    This is a Bard-type method. It needs positive pivots, so it suits P-matrices, semidefinite
    ones and the conditions of convex quadratic programs, where it takes about one step for each
    unknown that ends off its bounds. Nothing prevents a cycle, so it gives up early.

    It begins with the active set of `z0`, unless that is far from a solution. If it then finds
    that the problem is not monotone, so that `z0` may have been meant to choose among several
    solutions, it gives up.
    """

    _accepts = (AffineBox,)

    def _step_cap(self, form: AffineBox) -> int:
        return 4 * form.q.shape[0] + 8

    def _is_native(self, form: AffineBox) -> bool:
        return form.q.shape[0] <= SMALL

    def _has_native_steps(self, form: AffineBox) -> bool:
        return form.q.shape[0] <= LONGEST_REDUCTION

    def _init(self, form: AffineBox, start: Array, f: Array, warm: bool) -> _State:
        pivots, guess = diagonal(form.M), None
        if warm:
            origin = form.starting_point(None)
            f_at_origin = form.evaluate_cold(origin)
            guess = _Guess(start, f, _is_far(form, pivots, start, f, origin, f_at_origin))
            start, f = select(guess.is_far, (origin, f_at_origin), (start, f))
        basis = _Basis(jnp.ones_like(f), start if warm else None, None, None)
        if not form.is_orthant:
            basis = _Basis(basis.scale, start, *_range_of_f(start, *form.bounds))
        # The added pairs have zero pivots, so they are never chosen.
        pivots, tableau, f, basis = vectorisable(pivots, form.M, f, basis)
        return _choose(Delayed.of(tableau), pivots, f, basis, jnp.zeros_like(f), jnp.abs(f), guess)

    def _step(self, form: AffineBox, state: _State) -> _State:
        tableau, pivots, basic, basis, pivot_sizes, basic_sizes, guess, i, _ = state
        chosen, in_column = (jnp.arange(n, dtype=jnp.int32) == i for n in tableau.base.shape)
        row, column = tableau.row(i), tableau.column(i)
        pivot, value = entry(pivots, i), entry(basic, i)
        own = jax.tree.map(lambda part: entry(part, i), basis)
        own, excess, value = _swap(own, value, pivot, *(entry(b, i) for b in form.bounds))
        # Rescaling the pair by the pivot turns the whole exchange into one exact outer product.
        left, right = computed_first(
            (jnp.where(chosen, 2, column * (1 / pivot)), jnp.where(in_column, 0, row))
        )
        basis = select(chosen, own, basis)
        basic = jnp.where(chosen, value, basic - excess * left)
        tableau = tableau.minus_outer(left, right)
        pivots, basic = computed_first((pivots - left * right[: len(left)], basic))
        return _choose(tableau, pivots, basic, basis, pivot_sizes, basic_sizes, guess)

    def _point(self, form: AffineBox, state: _State) -> Array:
        scale, held = state.basis.scale, 0 if state.basis.held is None else state.basis.held
        # What is left of an exact zero would break a row that has no constant.
        is_noise = jnp.abs(state.basic) <= 16 * epsilon(scale.dtype) * state.basic_sizes
        value = jnp.where(is_noise, 0, state.basic / jnp.abs(scale))
        z = form.project(jnp.where(scale < 0, value, held)[: len(form.q)])
        if state.guess is None:
            return z
        f = jnp.where(scale < 0, 0, value)[: len(z)]
        return jnp.where(_may_have_left_branch(state, state.guess, z, f), state.guess.z, z)


def solve_by_pivoting(form: AffineBox) -> tuple[Array, Array]:
    """For the subproblem of another method: the last point, and whether it seems a solution."""
    method = PrincipalPivoting()

    def run(form: AffineBox) -> tuple[Array, Array]:
        start, cap = form.starting_point(None), method._step_cap(form)
        state, _ = lax.while_loop(
            lambda loop: loop[0].going & (loop[1] < cap),
            lambda loop: (method._step(form, loop[0]), loop[1] + 1),
            (method._init(form, start, form.evaluate_cold(start), False), jnp.int32(0)),
        )
        allowed = data_tolerance(start.dtype) * largest(form.q)
        is_solved = (_violations(state.basic, state.basis)[0] <= allowed).all()
        return method._point(form, state), is_solved

    return (native(run) if method._has_native_steps(form) else run)(form)


def _is_far(
    form: AffineBox, slopes: Array, start: Array, f: Array, origin: Array, f_at_origin: Array
) -> Array:
    """Whether to begin at the origin instead. Only a positive diagonal allows a P-matrix."""
    residual = form.natural_residual(start, f / slopes)
    cold = largest(form.natural_residual(origin, f_at_origin / slopes))
    size = jnp.maximum(cold, largest(start - origin))
    return (largest(residual) > _NEAR * size) & (cold > 0) & (slopes > 0).all()


def _may_have_left_branch(state: _State, guess: _Guess, z: Array, f: Array) -> Array:
    """After a far start: whether M showed a negative minor, or f falls on the way to that start,
    as it does between two solutions."""
    is_negative = state.pivots < -(epsilon(z.dtype) ** 0.5) * state.pivot_sizes
    return guess.is_far & (is_negative.any() | (((guess.z - z) * (guess.f - f)).sum() < 0))


def _range_of_f(z: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    zero = jnp.zeros_like(z)
    return jnp.where(z < upper, zero, -jnp.inf), jnp.where(z > lower, zero, jnp.inf)


def _swap(
    basis: _Basis, value: Array, pivot: Array, lower: Array, upper: Array
) -> tuple[_Basis, Array, Array]:
    """For one pair: its new basis, how far its basic variable was out of range, and its value."""
    scale = -pivot / basis.scale
    if basis.held is None:
        return basis._replace(scale=scale), value, -value
    if basis.least is None:
        swapped = basis._replace(scale=scale, held=jnp.zeros_like(value))
        return swapped, value, jnp.abs(scale) * basis.held - value
    excess = value - jnp.clip(value, basis.least, basis.most)
    freed = scale < 0
    z = jnp.where(excess < 0, lower, upper)
    least, most = _range_of_f(z, lower, upper)
    swapped = _Basis(
        scale,
        jnp.where(freed, 0, z),
        jnp.where(freed, -scale * lower, least),
        jnp.where(freed, -scale * upper, most),
    )
    return swapped, excess, jnp.abs(scale) * basis.held - excess


def _violations(basic: Array, basis: _Basis) -> tuple[Array, Array]:
    """How far each basic variable is out of range, and which unknowns are held off their bounds."""
    if basis.least is not None and basis.most is not None:
        violation = jnp.where(basic < basis.least, basis.least - basic, basic - basis.most)
        return violation, (basis.least == basis.most) & (basis.scale > 0)
    is_inside = jnp.zeros(len(basic), bool) if basis.held is None else basis.held > 0
    return jnp.where(is_inside, jnp.abs(basic), -basic), is_inside


def _choose(
    tableau: Delayed,
    pivots: Array,
    basic: Array,
    basis: _Basis,
    pivot_sizes: Array,
    basic_sizes: Array,
    guess: _Guess | None,
) -> _State:
    """The next pivot maximises `violation / sqrt(pivot)`, which is free of the unknowns' units."""
    pivot_sizes = jnp.where(pivots > pivot_sizes, pivots, pivot_sizes)
    basic_sizes = jnp.where(jnp.abs(basic) > basic_sizes, jnp.abs(basic), basic_sizes)
    # An unknown that is held between its bounds enters even if its f is zero for now, since
    # others may have no pivot until it has.
    violation, is_inside = _violations(basic, basis)
    eligible = ((violation > 0) | is_inside) & (pivots > epsilon(basic.dtype) ** 0.7 * pivot_sizes)
    merit = (logarithm(violation) >> 1) - (logarithm(pivots) >> 2)
    return _State(
        tableau, pivots, basic, basis, pivot_sizes, basic_sizes, guess, *pick(merit, eligible)
    )
