"""Complementarity over a polyhedral cone, and its reduction to an LCP in the multipliers."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.pytree import all_finite, differentiable_only_if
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
from jaxcp._linalg.dense import matmul


class Cone(BlockForm, Reducible):
    """F lies in the cone where the first `count` rows of `RF` are nonnegative and the others zero,
    and `G = R'y` in its dual. The point is z, and then the multipliers y."""

    _static = ("count",)
    F: Affine
    G: Affine
    R: Array
    count: int
    z_of_y: Affine
    """This and `rows_of_y` exist once the form is `reduced`."""
    rows_of_y: Affine

    def __init__(self, F: Affine, G: Affine, R: Array, count: int) -> None:
        self._assign(F=F, G=G, R=R, count=count)

    def statement(self) -> Statement:
        z, y = Expression.unknowns(0, self.primal), Expression.unknowns(self.primal, len(self.R))
        F, G = (matrix @ z + offset for matrix, offset in (self.F, self.G))
        faces, s = self.R @ F, self.count
        equations = faces[s:], G - self.R.T @ y
        return Statement(faces[:s], y[:s], equations, reported=(F, G), multipliers=(y[s:], z))

    def reduced(self) -> "Cone | Pairs":
        if self.G.matrix.shape[0] != self.primal or not self.R.size:
            return self.as_pairs()
        F, R = lax.stop_gradient((self.F, self.R))
        z = eliminate(self.G.matrix, Affine(R.T, -self.G.offset))
        return self._replace(z_of_y=z, rows_of_y=Affine(*(matmul(R, x) for x in F.after(z))))

    @property
    def primal(self) -> int:
        return self.F.matrix.shape[1]

    @property
    def zeros(self) -> Array:
        return jnp.zeros(self.primal + len(self.R), self.R.dtype)

    def is_valid(self) -> Array:
        return all_finite((self.F, self.G, self.R))

    def as_pairs(self) -> Pairs:
        # A product with one NaN factor would put NaN into the gradient of the other.
        return BlockForm.as_pairs(differentiable_only_if(self.is_valid(), self))

    def box(self) -> AffineBox:
        if self.count == len(self.R):
            return AffineBox(*self.rows_of_y)
        lower = jnp.where(jnp.arange(len(self.R)) < self.count, 0, -jnp.inf).astype(self.R.dtype)
        return AffineBox(*self.rows_of_y, lower)

    def to_box(self, point: Array) -> Array:
        """A start has no multipliers, but shows which may be positive."""
        rows, terms = self.conditions(point).first, self.terms(point).first
        tight = jnp.abs(rows) <= resolution(rows.dtype) * terms
        return jnp.pad(
            jnp.where(tight, jnp.finfo(rows.dtype).tiny, jnp.zeros_like(rows)),
            (0, len(self.R) - self.count),
        )

    def from_box(self, answer: Array, f: Array) -> Array:
        return jnp.concatenate([zero_if_cancelled(self.z_of_y(answer), self.z_of_y.offset), answer])
