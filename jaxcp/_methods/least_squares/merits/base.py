"""What the Levenberg-Marquardt iteration needs from a model."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._base.pytree import Node
from jaxcp._linalg.dense import matvec
from jaxcp._linalg.least_squares import damped_least_squares


class Direction(NamedTuple):
    step: Array
    gradient: Array
    curvature: Array
    """The diagonal of `J'J`, which scales a gradient step."""


class Merit(Node, abc.ABC):
    """`|r(v)|^2 / 2`, for a working unknown v that may be confined to a convex set."""

    @abc.abstractmethod
    def enter(self, point: Array) -> Array:
        """The working unknown for a point of the form."""

    @abc.abstractmethod
    def point(self, v: Array) -> Array:
        """The inverse of `enter`."""

    @abc.abstractmethod
    def candidate(self, v: Array) -> Array:
        """`point(v)`, with the unknowns that are heading for a bound put exactly on it."""

    @abc.abstractmethod
    def value(self, v: Array) -> Array: ...

    @abc.abstractmethod
    def direction(self, v: Array, damping: Array) -> Direction:
        """The step that minimises the damped model of the merit at v."""

    def project(self, v: Array) -> Array:
        return v


def half_square(residual: Array) -> Array:
    return (residual * residual).sum() / 2


def step_to_bounds(
    v: Array, gradient: Array, curvature: Array, lower: Array | float, upper: Array | float
) -> tuple[Array, Array]:
    """Which unknowns are held, being pressed against a bound, and the step that puts them on it.

    One that is all but on its bound counts, or it would cut every projected step short.
    """
    down = (gradient > 0) & (100 * curvature * (v - lower) <= gradient)
    up = (gradient < 0) & (100 * curvature * (upper - v) <= -gradient)
    return down | up, jnp.where(down, lower - v, jnp.where(up, upper - v, 0))


def gauss_newton(
    jacobian: Array, residual: Array, damping: Array, box: tuple[Array, Array, Array] | None = None
) -> Direction:
    """The damped least-squares step. `box` holds v and its two bounds."""
    gradient, curvature = matvec(jacobian.T, residual), (jacobian * jacobian).sum(axis=0)
    if box is None:
        return Direction(damped_least_squares(jacobian, -residual, damping), gradient, curvature)
    held, landing = step_to_bounds(box[0], gradient, curvature, *box[1:])
    step = damped_least_squares(jnp.where(held[None, :], 0, jacobian), -residual, damping)
    return Direction(jnp.where(held, landing, step), gradient, curvature)
