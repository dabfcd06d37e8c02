"""An affine box problem restated with all bounds at zero and infinity, as Lemke's method needs."""

import jax.numpy as jnp
from jax import Array

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import Node
from jaxcp._forms.affine import AffineBox
from jaxcp._linalg.dense import diagonal_matrix


class Orthant(Node):
    """`x >= 0` complementary to `Ax + b`, from a box problem in balanced units.

    With other bounds the size doubles. The second half of x holds the multiplier of an upper
    bound, or the negative part of a free unknown, or nothing.
    """

    A: Array
    b: Array
    covering: Array
    """Ones, but zero for rows that hold from the start and must go on holding."""
    box: AffineBox

    def __init__(self, box: AffineBox) -> None:
        self._assign(box=box)
        if box.is_orthant:
            self._assign(A=box.M, b=box.q, covering=jnp.ones_like(box.q))
            return
        anchor, sign, boxed, free = self._roles()
        M, f, (lower, upper) = box.M, box.evaluate(anchor), box.bounds
        pairing, split = diagonal_matrix(boxed.astype(f.dtype)), -free.astype(f.dtype)
        A = jnp.block(
            [
                [sign[:, None] * M * sign[None, :], sign[:, None] * M * split[None, :] + pairing],
                [split[:, None] * M * sign[None, :] - pairing, split[:, None] * M * split[None, :]],
            ]
        )
        b = jnp.concatenate([sign * f, jnp.where(boxed, upper - lower, jnp.where(free, -f, 1))])
        self._assign(A=A, b=b, covering=jnp.concatenate([jnp.ones_like(f), -split]))

    def _roles(self) -> tuple[Array, Array, Array, Array]:
        """For each unknown: where x = 0 puts it, which way x moves it, and its kind of bounds."""
        lower, upper = self.box.bounds
        # Measuring from a bound such as -1e20 would erase the data, so it counts as none.
        far = epsilon(lower.dtype) ** -0.5
        has_lower, has_upper = lower > -far, (upper < far) | (upper - lower < far)
        anchor = jnp.where(has_lower, lower, jnp.where(has_upper, upper, 0))
        sign = jnp.where(has_upper & ~has_lower, -1, jnp.ones_like(lower))
        return anchor, sign, has_lower & has_upper, ~has_lower & ~has_upper

    def box_multipliers(self, y: Array) -> Array:
        """Weights on the rows of `Ax + b`, as weights on the rows of the box problem."""
        if self.box.is_orthant:
            return y
        _, sign, boxed, free = self._roles()
        first, second = jnp.split(y, 2)
        return jnp.where(boxed, 0, sign * first - jnp.where(free, second, 0))

    def box_point(self, x: Array) -> Array:
        if self.box.is_orthant:
            return self.box.project(x)
        anchor, sign, boxed, free = self._roles()
        first, second = jnp.split(x, 2)
        z = anchor + sign * first - jnp.where(free, second, 0)
        return self.box.project(jnp.where(boxed & (second > 0), self.box.bounds[1], z))
