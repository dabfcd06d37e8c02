"""Complementarity over a polyhedral cone, and its reduction to an LCP in the multipliers."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.precision import epsilon
from jaxcp._base.pytree import all_finite, differentiable_only_if
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.block_form import (
    Arithmetic,
    BlockForm,
    Reducible,
    eliminate,
    without_residue,
)
from jaxcp._forms.paired import Conditions, resolution
from jaxcp._forms.pairs import Affine, Pairs
from jaxcp._linalg.dense import matmul


class Cone(BlockForm, Reducible):
    """The first `count` rows of `RF` pair with their multipliers y, the others are zero, and
    `G = R'y`. The equations are those other rows, and then `G - R'y`."""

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

    def reduced(self) -> "Cone | Pairs":
        if self.G.matrix.shape[0] != self.primal or not self.R.size:
            return self.assemble()
        F, R = lax.stop_gradient((self.F, self.R))
        z = eliminate(self.G.matrix, Affine(R.T, -self.G.offset))
        return self._replace(z_of_y=z, rows_of_y=Affine(*(matmul(R, x) for x in F.after(z))))

    @property
    def primal(self) -> int:
        return self.F.matrix.shape[1]

    @property
    def zeros(self) -> Array:
        return jnp.zeros(self.primal + len(self.R), self.R.dtype)

    def rows(self, point: Array, arithmetic: Arithmetic) -> Conditions:
        (z, y), (times, plain) = jnp.split(point, [self.primal]), arithmetic
        faces = times(self.R, arithmetic.affine(self.F.matrix, z, self.F.offset))
        balance = arithmetic.affine(self.G.matrix, z, self.G.offset) + times(self.R.T, -y)
        equations = jnp.concatenate([faces[self.count :], balance])
        return Conditions(faces[: self.count], plain(y[: self.count]), z[:0], equations)

    def constants(self) -> Conditions:
        faces, y = matmul(self.R, self.F.offset), self.zeros[: self.count]
        equations = jnp.concatenate([faces[self.count :], self.G.offset])
        return Conditions(faces[: self.count], jnp.zeros(self.count, y.dtype), y[:0], equations)

    def evaluate(self, point: Array) -> tuple[Array, Array]:
        return self.F(point), self.G(point)

    def is_valid(self) -> Array:
        return all_finite((self.F, self.G, self.R))

    def assemble(self) -> Pairs:
        # A product with one NaN factor would put NaN into the gradient of the other.
        form, n, count = differentiable_only_if(self.is_valid(), self), self.primal, self.count
        F, G, R = form.F, form.G, form.R
        product = _clean_product(R, jnp.column_stack(F))
        slopes, offsets = product[:, :n], product[:, n]
        picks = jnp.eye(count, n + len(R), k=n, dtype=R.dtype)
        equations = jnp.block([[jnp.pad(slopes[count:], ((0, 0), (0, len(R))))], [G.matrix, -R.T]])
        return Pairs(
            Affine(slopes[:count], offsets[:count]),
            Affine(picks, jnp.zeros(count, R.dtype)),
            None,
            Affine(equations, jnp.concatenate([offsets[count:], G.offset])),
            primal=n,
            reported=(F, G),
        )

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
        return jnp.concatenate([without_residue(self.z_of_y(answer), self.z_of_y.offset), answer])


def _clean_product(left: Array, right: Array) -> Array:
    """The product, with zeros where its terms cancel: scaling would make a condition of noise."""
    product = matmul(left, right)
    noise = 4 * epsilon(product.dtype) * matmul(jnp.abs(left), jnp.abs(right))
    return product - lax.stop_gradient(jnp.where(jnp.abs(product) <= noise, product, 0))
