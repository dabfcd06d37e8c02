"""The horizontal LCP, and its reduction to an LCP in x."""

import jax.numpy as jnp
from jax import Array

from jaxcp._base.pytree import all_finite
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.block_form import BlockForm, Reducible, Statement, eliminate
from jaxcp._forms.expressions import Expression
from jaxcp._forms.pairs import Affine, Pairs


class Horizontal(BlockForm, Reducible):
    """`Mx - N(y, u) = q`, where N has taken in the columns of the free unknowns u."""

    M: Array
    N: Array
    q: Array
    eliminated: Affine
    """`(y, u)` as a function of x, once the form is `reduced`."""

    def __init__(self, M: Array, N: Array, q: Array) -> None:
        self._assign(M=M, N=N, q=q)

    def statement(self) -> Statement:
        n = self.M.shape[1]
        x, others = Expression.unknowns(0, n), Expression.unknowns(n, self.N.shape[1])
        equations = self.M @ x - self.N @ others + -self.q
        return Statement(x, others[:n], (equations,), reported=(equations,))

    def reduced(self) -> "Horizontal | Pairs":
        if self.N.shape[0] != self.N.shape[1] or not self.M.size:
            return self.as_pairs()
        return self._replace(eliminated=eliminate(self.N, Affine(self.M, -self.q)))

    @property
    def zeros(self) -> Array:
        return jnp.zeros(self.M.shape[1] + self.N.shape[1], self.q.dtype)

    def is_valid(self) -> Array:
        return all_finite((self.M, self.N, self.q))

    def box(self) -> AffineBox:
        n = self.M.shape[1]
        return AffineBox(self.eliminated.matrix[:n], self.eliminated.offset[:n])

    def to_box(self, point: Array) -> Array:
        return jnp.maximum(point[: self.M.shape[1]], 0)

    def from_box(self, answer: Array, f: Array) -> Array:
        free = Affine(*(part[len(answer) :] for part in self.eliminated))(answer)
        return jnp.concatenate([answer, jnp.where(answer > 0, 0, jnp.maximum(f, 0)), free])
