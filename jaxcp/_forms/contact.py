"""Frictional contact. An array of shape (contacts, dimension) has the normal components first."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon, relative_tolerance
from jaxcp._base.pytree import Node, all_finite, finite_or_zero
from jaxcp._forms.base import Form
from jaxcp._linalg.least_squares import norm
from jaxcp._linalg.operators import Stored


class Radial(NamedTuple):
    """A map at the point x. It keeps the direction of each contact's tangential component."""

    parts: Callable[[Array, Array], tuple[Array, Array]]
    """From the normal component and the slip, the new normal one and the other's factor."""
    x: Array
    slip: Array
    """The length of the tangential component, but never zero."""

    def value(self) -> Array:
        return _joined(*self.parts(self.x[:, 0], self.slip), self.x).ravel()

    def jacobian(self) -> Array:
        """Shape (contacts, dimension, dimension)."""
        x, ones, zeros = self.x, jnp.ones_like(self.slip), jnp.zeros_like(self.slip)
        (_, share), linear = jax.linearize(self.parts, x[:, 0], self.slip)
        # The barrier keeps the roots from being computed again for each entry of a block.
        share, by_normal, by_slip, direction = lax.optimization_barrier(
            (share, linear(ones, zeros), linear(zeros, ones), x / self.slip[:, None])
        )
        first, others = (_joined(a, b, x)[:, :, None] for a, b in (by_normal, by_slip))
        identity = jnp.eye(x.shape[1], dtype=x.dtype)[None]
        others = others * direction[:, None, :] + share[:, None, None] * identity
        return jnp.where(identity[:, :1] == 1, first, others)


class Cones(Node):
    """The friction cones. The law holds where `z = project(z - rho f)`, for any `rho > 0`.

    For the exact law this is Alart and Curnier's map, which clips the normal component at zero and
    the tangential one to the disc that friction allows. For the associated law it is the Euclidean
    projection, which first raises the normal component.
    """

    _static = ("associated",)
    mu: Array
    associated: bool

    def __init__(self, mu: Array, associated: bool) -> None:
        self._assign(mu=mu, associated=associated)

    def project(self, x: Array) -> Array:
        normal, slip = x[:, 0], _slip(x)
        if self.associated:
            normal = jnp.maximum(normal, self.on_edge(normal, slip))
        normal = jnp.maximum(normal, 0)
        radius = self.mu * normal
        return _joined(normal, jnp.where(slip > radius, radius / slip, 1), x)

    def smoothed(self, x: Array, width: Array) -> "Radial":
        """`project` with each kink rounded over a positive `width`, after Chen, Harker, Kanzow and
        Smale. Without friction, `z = smoothed(z - f)` says that `z f = width**2`."""

        def hypot(value: Array) -> Array:
            return jnp.sqrt(value * value + 4 * width * width)

        def positive_part(value: Array) -> Array:
            tail = 2 * width * width / (hypot(value) + jnp.where(value > 0, value, -value))
            return jnp.where(value > 0, value + tail, tail)

        def parts(normal: Array, slip: Array) -> tuple[Array, Array]:
            def at_least_slip(radius: Array) -> Array:
                return (hypot(slip + radius) + hypot(slip - radius)) / 2

            if self.associated:
                normal = self.on_edge(normal, at_least_slip(self.mu * positive_part(normal)))
            normal = positive_part(normal)
            return normal, self.mu * normal / at_least_slip(self.mu * normal)

        # The small term keeps the root differentiable where nothing slips.
        squares = _tangential_sum(x * x) + epsilon(x.dtype) ** 0.5 * width * width
        return Radial(parts, x, jnp.sqrt(squares))

    def piece(self, x: Array, is_open: Array, slides: Array) -> "Radial":
        """The smooth piece of `project` on which the contacts are in these states."""

        def parts(normal: Array, slip: Array) -> tuple[Array, Array]:
            if self.associated:
                normal = jnp.where(slides, self.on_edge(normal, slip), normal)
            share = jnp.where(slides, jnp.where(slips, self.mu * normal / slip, 0), 1)
            return jnp.where(is_open, 0, normal), jnp.where(is_open, 0, share)

        squares = _tangential_sum(x * x)
        slips = slides & (squares > (epsilon(x.dtype) * x[:, 0]) ** 2)
        return Radial(parts, x, jnp.sqrt(jnp.where(slips, squares, 1)))

    def on_edge(self, normal: Array, slip: Array) -> Array:
        """The normal component of the nearest point on the line of a cone's edge."""
        return (normal + self.mu * slip) / (1 + self.mu**2)


class Conditions(NamedTuple):
    """The law at one point. Shape (2, contacts): the normal rows, then the tangential ones."""

    speeds: Array
    """Of separating, and of slipping. In the associated law, slip takes from the first."""
    violation: Array
    """The distance to the nearest velocity that the law allows for the impulse."""
    is_bounded: Array
    """Whether the impulse is on its bound: zero, or as large as friction allows."""


class Contact(Form):
    """Impulses z in the cones, and velocities `f = Wz + q`."""

    W: Stored
    q: Array
    cones: Cones

    def __init__(self, W: Stored, q: Array, cones: Cones) -> None:
        self._assign(W=W, q=q, cones=cones)

    def by_contact(self, vector: Array) -> Array:
        count = len(self.cones.mu)
        return vector.reshape(count, len(vector) // count if count else 1)

    def by_row(self, values: Array) -> Array:
        """A value for each contact, repeated for each of its rows."""
        return jnp.broadcast_to(values[:, None], self.by_contact(self.q).shape).ravel()

    def project(self, point: Array) -> Array:
        return self.cones.project(self.by_contact(point)).ravel()

    def evaluate(self, point: Array) -> Array:
        return self.W @ point + self.q

    def starting_point(self, guess: Array | None) -> Array:
        zeros = jnp.zeros_like(self.q)
        if guess is None:
            return zeros
        # Where zero is a solution, the data give no scale on which to approach it.
        is_loaded = (self.project(-self.q) != 0).any()
        return jnp.where(is_loaded, finite_or_zero(self.project(guess)), zeros)

    def is_valid(self) -> Array:
        return all_finite(self) & (self.cones.mu >= 0).all()

    def scale(self) -> Array:
        """For each row, the unit of impulse that gives its contact's block of W the size one."""
        sizes = self.by_contact(jnp.abs(self.W.diagonal())).max(axis=1)
        sizes = jnp.where(sizes > 0, sizes, sizes.max(initial=0))
        return self.by_row(jnp.where((sizes > 0) & (sizes < jnp.inf), 1 / jnp.sqrt(sizes), 1))

    def scaled(self, scale: Array) -> "Contact":
        """The problem in `z / scale`, whose velocities are `scale * f`."""
        return self._replace(W=self.W.scaled(scale, scale), q=scale * self.q)

    def conditions(self, point: Array, f: Array) -> Conditions:
        """For a point in the cones."""
        z, f, mu = self.by_contact(point), self.by_contact(f), self.cones.mu
        friction, slip = _slip(z), _slip(f)
        separation = f[:, 0] - mu * slip if self.cones.associated else f[:, 0]
        is_open = z[:, 0] == 0
        is_full = friction >= (1 - 16 * epsilon(z.dtype)) * mu * z[:, 0]
        direction = z / jnp.where(friction > 0, friction, 1)[:, None]
        opposed = jnp.where(is_full, jnp.minimum(_tangential_sum(direction * f), 0), 0)
        misfit = _slip(f - opposed[:, None] * direction)
        violation = [
            jnp.where(is_open, jnp.maximum(-separation, 0), jnp.abs(separation)),
            jnp.where(is_full & (friction == 0), 0, misfit),
        ]
        return Conditions(
            jnp.stack([separation, slip]), jnp.stack(violation), jnp.stack([is_open, is_full])
        )

    def sizes(self, magnitudes: Array) -> Array:
        """From a magnitude for each row of f, one for each of the `conditions`.

        Friction is proportional to the normal impulse, and so inherits that row's error.
        """
        rows = self.by_contact(magnitudes)
        normal, tangential = rows[:, 0], _tangential_peak(rows)
        own = normal + self.cones.mu * tangential if self.cones.associated else normal
        return jnp.stack([own, jnp.maximum(normal, tangential)])

    def states(self, point: Array) -> tuple[Array, Array]:
        """At a solution, which contacts are open, and which others slide. The rest stick.

        A contact that touches with no impulse is closed if loaded contacts hold it there, since
        another solution may give it a share of their load.
        """
        speeds, violation, is_bounded = self.conditions(point, self.evaluate(point))
        loads = self.sizes(self.W.magnitude(jnp.abs(point)))
        terms = loads + self.sizes(jnp.abs(self.q))
        moves = speeds > 4 * jnp.maximum(relative_tolerance(point.dtype) * terms, violation)
        is_open = is_bounded[0] & (moves[0] | (loads[0] == 0))
        return is_open, ~is_open & is_bounded[1] & (moves[1] | (self.cones.mu == 0))


def _joined(normal: Array, share: Array, x: Array) -> Array:
    """These normal components, with a share of the tangential ones of x."""
    is_normal = jnp.arange(x.shape[1], dtype=jnp.int32)[None, :] == 0
    return jnp.where(is_normal, normal[:, None], share[:, None] * x)


# In three dimensions these use slices, which fuse with the arithmetic around them. A reduction
# would be compiled on its own.
def _tangential_sum(x: Array) -> Array:
    return x[:, 1] + x[:, 2] if x.shape[1] == 3 else x[:, 1:].sum(axis=1)


def _tangential_peak(x: Array) -> Array:
    x = jnp.abs(x)
    return jnp.maximum(x[:, 1], x[:, 2]) if x.shape[1] == 3 else x[:, 1:].max(axis=1, initial=0)


def _slip(x: Array) -> Array:
    """The length of each tangential component, without overflow or underflow in the squares."""
    return jnp.hypot(x[:, 1], x[:, 2]) if x.shape[1] == 3 else norm(x[:, 1:], axis=1)
