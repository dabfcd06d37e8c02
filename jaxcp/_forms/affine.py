"""The box problem for `f(z) = Mz + q` with a dense M."""

import jax.numpy as jnp
from jax import Array

from jaxcp._base.pytree import Node, all_finite
from jaxcp._forms.base import largest
from jaxcp._forms.box import Box
from jaxcp._linalg.dense import matvec
from jaxcp._linalg.scaling import equilibrate, power_of_two


class AffineBox(Box):
    M: Array
    q: Array

    def __init__(
        self, M: Array, q: Array, lower: Array | None = None, upper: Array | None = None
    ) -> None:
        self._assign(M=M, q=q, lower=lower, upper=upper)

    @property
    def zeros(self) -> Array:
        return jnp.zeros(self.q.shape, self.q.dtype)

    def evaluate(self, point: Array) -> Array:
        return matvec(self.M, point) + self.q

    def evaluate_cold(self, start: Array) -> Array:
        """f at the point that `starting_point(None)` gave."""
        return self.q if self.is_orthant else self.evaluate(start)

    def jacobian(self, z: Array) -> Array:
        return self.M

    def is_valid(self) -> Array:
        return all_finite((self.M, self.q)) & self.has_valid_bounds()

    def blank_certificate(self) -> Array:
        return self.zeros


class Balanced(Node):
    """An affine box problem in units where M's rows and columns, and q, are of order one.

    The factors are powers of two, so that scaling loses nothing and exact ties stay exact.
    """

    form: AffineBox
    rows: Array
    columns: Array

    def __init__(self, original: AffineBox) -> None:
        rows, columns = equilibrate(original.M)
        nearest = original.starting_point(None)
        level = power_of_two(largest(rows * original.evaluate(nearest)))
        rows, columns = rows / level, columns * level
        lower, upper = (b if b is None else b / columns for b in (original.lower, original.upper))
        M = rows[:, None] * original.M * columns[None, :]
        self._assign(form=AffineBox(M, rows * original.q, lower, upper), rows=rows, columns=columns)
