"""The extended LCP, and its reduction to an LCP in F."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.pytree import all_finite
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.block_form import (
    BlockForm,
    Reducible,
    Statement,
    eliminate,
    zero_if_cancelled,
)
from jaxcp._forms.expressions import Expression
from jaxcp._forms.paired import resolution
from jaxcp._forms.pairs import Affine, Pairs


class ExtendedPairs(Pairs):
    """An `Extended`, assembled. Its gap is convex in the user's unknowns if it is at all."""


class Extended(BlockForm, Reducible):
    """F and G are complementary, `sides` are nonnegative and `equations` are zero."""

    _assembled = ExtendedPairs
    F: Affine
    G: Affine
    sides: Affine
    equations: Affine
    z_of_F: Affine
    """This and `G_of_F` exist once the form is `reduced`. They leave out the sides."""
    G_of_F: Affine

    def __init__(self, F: Affine, G: Affine, sides: Affine, equations: Affine) -> None:
        self._assign(F=F, G=G, sides=sides, equations=equations)

    def statement(self) -> Statement:
        z = Expression.unknowns(0, self.primal)
        blocks = self.F, self.G, self.sides, self.equations
        F, G, sides, equations = (matrix @ z + offset for matrix, offset in blocks)
        return Statement(F, G, (equations,), (F, G), inequalities=sides if sides.length else None)

    def reduced(self) -> "Extended | Pairs":
        m, n = self.F.matrix.shape
        if not m or len(self.equations.offset) != n - m:
            return self.as_pairs()
        matrix, offset = map(jnp.concatenate, zip(self.F, self.equations, strict=True))
        z = eliminate(matrix, Affine(jnp.eye(n, m, dtype=offset.dtype), -offset))
        return self._replace(z_of_F=z, G_of_F=lax.stop_gradient(self.G).after(z))

    @property
    def zeros(self) -> Array:
        return jnp.zeros(self.F.matrix.shape[1], self.F.matrix.dtype)

    def is_valid(self) -> Array:
        return all_finite((self.F, self.G, self.sides.without_infinity(), self.equations))

    def box(self) -> AffineBox:
        return AffineBox(*self.G_of_F)

    def to_box(self, point: Array) -> Array:
        F = self.F(point)
        return jnp.where(resolution(F.dtype) * self.terms(point).first < F, F, 0)

    def from_box(self, answer: Array, f: Array) -> Array:
        return zero_if_cancelled(self.z_of_F(answer), self.z_of_F.offset)
