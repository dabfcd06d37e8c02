"""The extended LCP, and its reduction to an LCP in F."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.pytree import all_finite
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.block_form import (
    Arithmetic,
    BlockForm,
    Reducible,
    eliminate,
    without_residue,
)
from jaxcp._forms.paired import Conditions, resolution
from jaxcp._forms.pairs import Affine, ExtendedPairs


class Extended(BlockForm, Reducible):
    """F and G are complementary, `sides` are nonnegative and `equations` are zero."""

    F: Affine
    G: Affine
    sides: Affine
    equations: Affine
    z_of_F: Affine
    """This and `G_of_F` exist once the form is `reduced`. They leave out the sides."""
    G_of_F: Affine

    def __init__(self, F: Affine, G: Affine, sides: Affine, equations: Affine) -> None:
        self._assign(F=F, G=G, sides=sides, equations=equations)

    def reduced(self) -> "Extended | ExtendedPairs":
        m, n = self.F.matrix.shape
        if not m or len(self.equations.offset) != n - m:
            return self.assemble()
        matrix, offset = map(jnp.concatenate, zip(self.F, self.equations, strict=True))
        z = eliminate(matrix, Affine(jnp.eye(n, m, dtype=offset.dtype), -offset))
        return self._replace(z_of_F=z, G_of_F=lax.stop_gradient(self.G).after(z))

    @property
    def zeros(self) -> Array:
        return jnp.zeros(self.F.matrix.shape[1], self.F.matrix.dtype)

    def rows(self, point: Array, arithmetic: Arithmetic) -> Conditions:
        blocks = self.F, self.G, self.sides, self.equations
        return Conditions(*(arithmetic.affine(matrix, point, offset) for matrix, offset in blocks))

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        return self.F(point), self.G(point)

    def is_valid(self) -> Array:
        return all_finite((self.F, self.G, self.sides.without_infinity(), self.equations))

    def assemble(self) -> ExtendedPairs:
        F, G, sides = self.F, self.G, self.sides.without_infinity()
        return ExtendedPairs(F, G, sides, self.equations, primal=self.primal, reported=(F, G))

    def box(self) -> AffineBox:
        return AffineBox(*self.G_of_F)

    def to_box(self, point: Array) -> Array:
        F = self.F(point)
        return jnp.where(resolution(F.dtype) * self.terms(point).first < F, F, 0)

    def from_box(self, answer: Array, f: Array) -> Array:
        return without_residue(self.z_of_F(answer), self.z_of_F.offset)
