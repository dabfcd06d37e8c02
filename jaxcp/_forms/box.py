"""The square box problem: `lower <= z <= upper` complementary to `f(z)`."""

import abc

import jax.numpy as jnp
from jax import Array

from jaxcp._base.pytree import finite_or_zero
from jaxcp._forms.base import Form


class Box(Form):
    """A box problem. `lower` is None where it is all zero, and `upper` where it is all infinite."""

    lower: Array | None
    upper: Array | None

    @property
    @abc.abstractmethod
    def zeros(self) -> Array:
        """Zeros in the shape and dtype of a point."""

    @abc.abstractmethod
    def jacobian(self, z: Array) -> Array:
        """The dense Jacobian of f."""

    @property
    def bounds(self) -> tuple[Array, Array]:
        return (
            self.zeros if self.lower is None else self.lower,
            self.zeros + jnp.inf if self.upper is None else self.upper,
        )

    @property
    def is_orthant(self) -> bool:
        """Whether the bounds are known, before any value is seen, to be zero and infinity."""
        return self.lower is None and self.upper is None

    def has_valid_bounds(self) -> Array:
        lower, upper = self.bounds
        return ((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)).all()

    def project(self, z: Array) -> Array:
        z = jnp.maximum(z, 0 if self.lower is None else self.lower)
        return z if self.upper is None else jnp.minimum(z, self.upper)

    def starting_point(self, guess: Array | None) -> Array:
        z = self.project(self.zeros if guess is None else finite_or_zero(guess))
        return finite_or_zero(z)

    def interior(self, z: Array) -> Array:
        """`z` moved a little away from the bounds, where f may have a pole."""
        lower, upper = self.bounds
        margin = 0.01 * jnp.minimum(upper - lower, jnp.maximum(jnp.abs(z), 1))
        inside = jnp.where(z <= lower, lower + margin, jnp.where(z >= upper, upper - margin, z))
        return finite_or_zero(inside)

    def is_free(self, z: Array) -> Array:
        """Which unknowns lie strictly between their bounds. No threshold is needed, since a point
        passes `check` only if each unknown is exactly on a bound or has a vanishing f."""
        lower, upper = self.bounds
        return (z > lower) & (z < upper)

    def violation(self, z: Array, f: Array) -> Array:
        """For each row, the part of f that complementarity forbids; infinite outside the box."""
        lower, upper = self.bounds
        forbidden = jnp.maximum(jnp.where(z > lower, f, 0), jnp.where(z < upper, -f, 0))
        return jnp.where((z >= lower) & (z <= upper) & jnp.isfinite(f), forbidden, jnp.inf)

    def natural_residual(self, z: Array, f: Array) -> Array:
        """`z - clip(z - f, lower, upper)`, in a form that does not cancel."""
        lower, upper = self.bounds
        return jnp.minimum(jnp.maximum(f, z - upper), z - lower)

    def snap(self, z: Array, f: Array, weight: Array | float = 1.0) -> Array:
        """Put on its bound each unknown that is nearer to it than `weight * f` pushes."""
        lower, upper = self.bounds
        push = weight * f
        return jnp.where(z - lower <= push, lower, jnp.where(z - upper >= push, upper, z))
