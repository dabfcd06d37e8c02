"""Principal pivoting: the first attempt on small dense problems."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._forms.affine import AffineBox
from jaxcp._linalg.dense import argmax, entry, exchange
from jaxcp._solvers.base import IterativeSolver, halt_if
from jaxcp._status import RUNNING
from jaxcp._tolerance import epsilon


class _State(NamedTuple):
    tableau: Array
    basic: Array
    free: Array
    point: Array
    halt: Array


@dataclasses.dataclass(frozen=True)
class PrincipalPivoting(IterativeSolver):
    """Exchange the most violated unknown with its complement, by one rank-one update a step."""

    _accepts = (AffineBox,)

    def _step_cap(self, form: AffineBox) -> int:
        return 4 * form.q.shape[0] + 8

    def _is_native(self, form: AffineBox) -> bool:
        return form.q.shape[0] <= 32

    def _is_worth_checking(self, state: _State) -> Array:
        return state.halt != RUNNING

    def _init(self, form: AffineBox, start: Array) -> _State:
        free = jnp.zeros(start.shape, bool)
        return _State(form.M, form.evaluate(start), free, start, halt_if(False))

    def _step(self, form: AffineBox, state: _State) -> _State:
        tableau, basic, free, z, _ = state

        def violation(basic: Array, free: Array, z: Array) -> Array:
            return jnp.where(free, jnp.abs(basic - z), form.violation(z, basic))

        i = argmax(violation(basic, free, z))
        chosen = jnp.arange(len(z), dtype=jnp.int32) == i
        column = entry(tableau, i, 1)
        pivot = entry(column, i)
        sound = entry(free, i) | (
            pivot > epsilon(z.dtype) ** 0.5 * jnp.abs(entry(entry(form.M, i), i))
        )
        move = entry(jnp.where(free, z, 0) - basic, i) / pivot
        basic = jnp.where(chosen, jnp.where(free, 0, z) + move, basic + move * column)
        free ^= chosen
        z = jnp.where(free, form.project(basic), z)
        halt = halt_if(~sound | ~(violation(basic, free, z).max() > 0))
        return _State(exchange(tableau, i, i), basic, free, jnp.where(sound, z, state.point), halt)
