"""The derivative of a box problem whose Jacobian is an operator."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.pytree import all_finite, differentiable_only_if
from jaxcp._derivative.box import BoxRule
from jaxcp._derivative.degenerate import is_rounding
from jaxcp._forms.large import LargeBox, OperatorBox
from jaxcp._linalg.direct_solves import solve_exactly
from jaxcp._linalg.least_norm import solve_submatrix
from jaxcp._linalg.operators import MatrixFree
from jaxcp._linalg.pattern import Route
from jaxcp._linalg.systems import Scaled, iterate_fully, solve_differentiably
from jaxcp._xla.host import call_numpy
from jaxcp._xla.target import has_host


class LargeBoxRule(BoxRule):
    form: LargeBox

    def moving(self, solution: Array, exists: Array) -> Array:
        """The search for other solutions needs a dense matrix, and so is left out."""
        form, z = lax.stop_gradient((self.form, solution))
        jacobian, (lower, upper) = form.linearise(z), form.bounds
        gaps = jnp.minimum(z - lower, upper - z)
        is_noise = is_rounding(jacobian, form.evaluate(z) - jacobian @ z, z, gaps)
        return (gaps > 0) & ~(is_noise & (gaps < jnp.inf))

    def solve_free(self, z: Array, free: Array, right: Array) -> Array:
        return solve_differentiably(_free_block, (self.form, z, free, None), right, _solve_block)

    def solve_stiffened(self, z: Array, free: Array, stiffness: Array, right: Array) -> Array:
        return solve_differentiably(
            _free_block, (self.form, z, free, stiffness), right, _solve_block
        )

    def typical_slopes(self, z: Array) -> Array:
        return self.form.linearise(self.form.interior(z)).scale()


class OperatorBoxRule(LargeBoxRule):
    form: OperatorBox

    @staticmethod
    def freeze(form: OperatorBox, exists: Array) -> OperatorBox:
        return differentiable_only_if(exists, form) if isinstance(form.M, MatrixFree) else form

    def solve_free(self, z: Array, free: Array, right: Array) -> Array:
        if self.form.M.is_dense:
            return solve_submatrix(self.form.jacobian(z), free, right)
        return super().solve_free(z, free, right)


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
