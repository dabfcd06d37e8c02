"""The derivative of a box problem whose Jacobian is an operator."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.pytree import all_finite, differentiable_only_if
from jaxcp._derivative.box import BoxRule
from jaxcp._derivative.degenerate import FLOOR, rounding
from jaxcp._derivative.sparse_degenerate import released_unknowns
from jaxcp._forms.base import largest
from jaxcp._forms.large import LargeBox, OperatorBox
from jaxcp._forms.paired import resolution
from jaxcp._linalg.direct_solves import solve_exactly
from jaxcp._linalg.operators import MatrixFree, Operator
from jaxcp._linalg.pattern import Route
from jaxcp._linalg.sparse import SparseMatrix
from jaxcp._linalg.systems import Scaled, iterate_fully, solve_differentiably
from jaxcp._xla.host import call_jax, call_numpy
from jaxcp._xla.stack import Stack, map_instances, on_stacks
from jaxcp._xla.target import defers, has_host

_LONGEST_CHAIN = 16


class LargeBoxRule(BoxRule):
    form: LargeBox

    def free_unknowns(self, solution: Array, exists: Array) -> Array:
        if isinstance(self.form, OperatorBox) and self.form.M.is_dense:
            return super().free_unknowns(solution, exists)
        return on_stacks(partial(_free_unknowns))(lax.stop_gradient((self.form, solution, exists)))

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


@jax.jit
def _free_unknowns(stack: Stack) -> Array:
    return map_instances(lambda instance: _free_unknowns_of(*instance), stack)


def _free_unknowns_of(form: LargeBox, z: Array, exists: Array) -> Array:
    jacobian, f, (lower, upper) = form.linearise(z), form.evaluate(z), form.bounds
    gaps, constant = jnp.minimum(z - lower, upper - z), f - jacobian @ z
    free = (gaps > 0) & ~(_is_rounding(jacobian, constant, z, gaps) & (gaps < jnp.inf))
    # The choice among degenerate pairs needs the matrix's entries, and a host to factor them.
    is_stored = isinstance(form, OperatorBox) and isinstance(form.M, SparseMatrix)
    if not (has_host() if form.route is not Route.ITERATE else is_stored and defers()):
        return free
    terms = jacobian.magnitude(2 * resolution(z.dtype) * jnp.abs(z) + FLOOR * largest(z))
    degenerate = ~free & (lower < upper) & (jnp.abs(f) <= terms) & exists
    inward = jnp.where(degenerate, jnp.sign((upper - z) - (z - lower)), 0)
    return lax.cond(
        degenerate.any(),
        lambda: free | call_jax(released_unknowns, free, form.entries_at(z), free, inward),
        lambda: free,
    )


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
        x = call_numpy(solve, right, form.entries_at(z), free, shift, right)
        return jnp.where(form.lacks_entries(z, jnp.where(free, x, 0), transpose), jnp.nan, x)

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
    """The unknowns that could all move to their bounds, or else to zero, and change no row.

    A row of nothing but tiny unknowns counts only once another row needs one of them. If that chain
    is long, as along the tail of a decaying solution, none is taken for rounding.
    """
    sizes, noise = jnp.abs(z), rounding(z.dtype, 16)
    gaps = jnp.where(jnp.isinf(gaps), sizes, gaps)

    def drop_needed(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tiny, _, rounds = state
        moved = jnp.where(tiny, gaps, 0)
        terms, change = lax.map(jacobian.magnitude, jnp.stack([jnp.abs(sizes - moved), moved]))
        terms += jnp.abs(constant)
        weights = jnp.where(terms > noise * change, 1 / terms, 0)
        needed = tiny & ~(moved * jacobian.transposed_magnitude(weights) <= noise)
        return tiny & ~needed, needed.any(), rounds + 1

    tiny = (gaps > 0) & (gaps <= noise * largest(z))
    tiny, is_unsettled, _ = lax.while_loop(
        lambda state: state[1] & (state[2] < _LONGEST_CHAIN),
        drop_needed,
        (tiny, tiny.any(), jnp.int32(0)),
    )
    return tiny & ~is_unsettled
