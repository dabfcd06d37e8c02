"""The derivative of a box problem whose Jacobian is an operator."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.pytree import all_finite, differentiable_only_if
from jaxcp._derivative.box import BoxRule
from jaxcp._derivative.degenerate import rounding
from jaxcp._forms.base import largest
from jaxcp._forms.large import LargeBox, OperatorBox
from jaxcp._linalg.direct_solves import solve_exactly
from jaxcp._linalg.operators import MatrixFree, Operator
from jaxcp._linalg.pattern import Route
from jaxcp._linalg.systems import Scaled, iterate_fully, solve_differentiably
from jaxcp._xla.host import call_numpy
from jaxcp._xla.target import has_host

_LONGEST_CHAIN = 16


class LargeBoxRule(BoxRule):
    form: LargeBox

    def free_unknowns(self, solution: Array, exists: Array) -> Array:
        """The search for other solutions needs a dense matrix, and so is left out."""
        form, z = lax.stop_gradient((self.form, solution))
        jacobian, (lower, upper) = form.linearise(z), form.bounds
        gaps = jnp.minimum(z - lower, upper - z)
        is_noise = _is_rounding(jacobian, form.evaluate(z) - jacobian @ z, z, gaps)
        return (gaps > 0) & ~(is_noise & (gaps < jnp.inf))

    def solve_free(self, z: Array, free: Array, right: Array, shift: Array | None = None) -> Array:
        return solve_differentiably(_free_block, (self.form, z, free, shift), right, _solve_block)

    def typical_slopes(self, z: Array) -> Array:
        return self.form.linearise(self.form.interior(z)).scale()


class OperatorBoxRule(LargeBoxRule):
    form: OperatorBox

    @staticmethod
    def freeze(form: OperatorBox, exists: Array) -> OperatorBox:
        return differentiable_only_if(exists, form) if isinstance(form.M, MatrixFree) else form

    def solve_free(self, z: Array, free: Array, right: Array, shift: Array | None = None) -> Array:
        if self.form.M.is_dense:
            return BoxRule.solve_free(self, z, free, right, shift)
        return super().solve_free(z, free, right, shift)


_BlockData = tuple[LargeBox, Array, Array, Array | None]


def _free_block(data: _BlockData) -> Scaled:
    form, z, free, shift = data
    return form.block(Scaled.of(form.linearise(z)), free, shift)


def _solve_block(data: _BlockData, transpose: bool, right: Array) -> Array:
    """By the form's route. Where there is no host, iterating takes the place of factoring."""
    route = data[0].route

    def iterate(data: _BlockData, right: Array) -> Array:
        return iterate_fully(_free_block, data, transpose, right)

    def factor(data: _BlockData, right: Array) -> Array:
        form, z, free, shift = data
        solve = partial(solve_exactly, transpose=transpose, if_best=route is Route.UNKNOWN)
        return call_numpy(solve, right, form.entries_at(z), free, shift, right)

    def in_turn(first: Any, second: Any, data: _BlockData, right: Array) -> Array:
        x = first(data, right)
        return lax.cond(all_finite(x), lambda *_: x, second, data, right)

    if route is Route.ITERATE or not has_host():
        return iterate(data, right)
    solvers = {
        Route.FACTOR: factor if data[0].is_affine else partial(in_turn, factor, iterate),
        Route.UNKNOWN: partial(in_turn, factor, iterate),
        Route.ITERATE_FIRST: partial(in_turn, iterate, factor),
    }
    return solvers[route](data, right)


def _is_rounding(jacobian: Operator, constant: Array, z: Array, gaps: Array) -> Array:
    """The unknowns that could all move to their bounds, or else to zero, unnoticed by any row.

    A row that holds nothing else notices nothing, until one of its unknowns proves to be needed.
    Where that goes on for long, as along the tail of a decaying solution, none counts as rounding.
    """
    sizes, noise = jnp.abs(z), rounding(z.dtype, 16)
    gaps = jnp.where(jnp.isinf(gaps), sizes, gaps)

    def narrow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        faint, _, links = state
        moved = jnp.where(faint, gaps, 0)
        terms, lost = lax.map(jacobian.magnitude, jnp.stack([jnp.abs(sizes - moved), moved]))
        terms += jnp.abs(constant)
        attention = jnp.where(terms > noise * lost, 1 / terms, 0)
        needed = faint & ~(moved * jacobian.transposed_magnitude(attention) <= noise)
        return faint & ~needed, needed.any(), links + 1

    faint = (gaps > 0) & (gaps <= noise * largest(z))
    faint, is_unsettled, _ = lax.while_loop(
        lambda state: state[1] & (state[2] < _LONGEST_CHAIN),
        narrow,
        (faint, faint.any(), jnp.int32(0)),
    )
    return faint & ~is_unsettled
