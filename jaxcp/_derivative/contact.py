"""The derivative of frictional contact, through the equation `z = project(z - f)`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import select
from jaxcp._derivative.rule import Change, Rule, unguarded
from jaxcp._forms.base import largest
from jaxcp._forms.contact import Cones, Contact, Radial
from jaxcp._linalg.block_rows import BlockRows
from jaxcp._methods.newton.contact import Linearised
from jaxcp._xla.stack import Stack, map_instances, on_stacks

_STEPS = 60


class ContactRule(Rule):
    """Each contact keeps its state. With redundant contacts the impulses change as little as they
    can, and the velocities get their true derivative."""

    form: Contact

    freeze = staticmethod(unguarded)

    def tangent(self, point: Array, change: Change, exists: Array) -> Array:
        return _motion(self.form, point, change, exists, None)

    def smoothed_tangent(
        self, point: Array, change: Change, exists: Array, smoothing: Array
    ) -> tuple[Array, Array]:
        centre = _centre(self.form, point, smoothing, exists)
        return centre, _motion(self.form, centre, change, exists, smoothing)


def _motion(form: Contact, z: Array, change: Change, exists: Array, smoothing: Any) -> Array:
    """`smoothing` is None, or a scalar that may be zero."""
    if not z.size:
        return jnp.zeros_like(z)
    fixed, point = lax.stop_gradient((form, z))
    scale, (is_open, slides) = fixed.scale(), fixed.states(point)
    is_open |= ~exists

    def maps(form: Contact) -> list[Radial]:
        x = form.by_contact(jnp.where(exists, z / scale - scale * form.evaluate(z), 0))
        cones = Cones(jnp.where(exists, form.cones.mu, 0), form.cones.associated)
        exact = cones.piece(x, is_open, slides)
        if smoothing is None:
            return [exact]
        return [exact, cones.smoothed(x, jnp.sqrt(jnp.where(smoothing > 0, smoothing, 1)))]

    def chosen(values: list[Array]) -> Array:
        return values[0] if smoothing is None else jnp.where(smoothing > 0, values[1], values[0])

    D = chosen([each.jacobian() for each in maps(form)])
    right = change.of(lambda form: chosen([each.value() for each in maps(form)]))
    identity = jnp.eye(D.shape[1], dtype=D.dtype)[None]
    matrix = BlockRows(identity - D, D, form.W.scaled(scale, scale))
    moving = form.by_row(chosen([~is_open, jnp.ones_like(is_open)]))
    return jnp.where(moving, scale * matrix.solve(moving, jnp.where(moving, right, 0)), 0)


@jax.custom_jvp
def _centre(form: Contact, solution: Array, smoothing: Array, exists: Array) -> Array:
    """The solution of the smoothed equation, or `solution` itself where `smoothing` is zero."""
    if not solution.size:
        return solution
    return on_stacks(partial(_centres))((form, solution, smoothing))


def _centre_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    form, _, smoothing, exists = primals
    centre, change = _centre(*primals), Change.from_tangent(form, tangents[0])
    return centre, _motion(form, centre, change, exists, smoothing)


_centre.defjvp(_centre_jvp, symbolic_zeros=True)


@jax.jit
def _centres(stack: Stack) -> Array:
    return map_instances(lambda instance: _newton(*instance), stack)


def _newton(form: Contact, solution: Array, smoothing: Array) -> Array:
    """Where the smoothed equation has no solution, as for a wedged body, this keeps `solution`."""
    scale, width, eps = form.scale(), jnp.sqrt(smoothing), epsilon(solution.dtype)
    form, one = form.scaled(scale), jnp.ones_like(width)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, _, steps = state
        noise = 8 * eps * (largest(z) + width)
        here = Linearised(form, z, form.evaluate(z), width, one, noise)
        is_found = largest(here.residual) <= jnp.maximum(noise, eps**0.5 * width)
        moved, _, _ = here.step(width, eps**0.75 * one, 1.0)
        return select(is_found, z, moved), is_found, steps + 1

    start = solution / scale, jnp.array(False), jnp.where(smoothing > 0, jnp.int32(0), _STEPS)
    z, is_found, _ = lax.while_loop(lambda s: ~s[1] & (s[2] < _STEPS), step, start)
    return jnp.where(is_found, scale * z, solution)
