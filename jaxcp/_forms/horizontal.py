"""The horizontal LCP, and its reduction to an LCP in x."""

import jax.numpy as jnp
from jax import Array

from jaxcp._base.pytree import all_finite
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.block_form import Arithmetic, BlockForm, Reducible, eliminate
from jaxcp._forms.paired import Conditions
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

    def reduced(self) -> "Horizontal | Pairs":
        if self.N.shape[0] != self.N.shape[1] or not self.M.size:
            return self.assemble()
        return self._replace(eliminated=eliminate(self.N, Affine(self.M, -self.q)))

    @property
    def zeros(self) -> Array:
        return jnp.zeros(self.M.shape[1] + self.N.shape[1], self.q.dtype)

    def rows(self, point: Array, arithmetic: Arithmetic) -> Conditions:
        n, (times, plain) = self.M.shape[1], arithmetic
        equations = times(self.M, point[:n]) + arithmetic.affine(self.N, -point[n:], -self.q)
        return Conditions(plain(point[:n]), plain(point[n : 2 * n]), point[:0], equations)

    def evaluate(self, point: Array) -> tuple[Array]:
        return (self.conditions(point).equations,)

    def is_valid(self) -> Array:
        return all_finite((self.M, self.N, self.q))

    def assemble(self) -> Pairs:
        n, dtype = self.M.shape[1], self.M.dtype
        equations = Affine(jnp.concatenate([self.M, -self.N], axis=1), -self.q)
        x, y = (Affine(jnp.eye(n, 2 * n, k, dtype), jnp.zeros(n, dtype)) for k in (0, n))
        return Pairs(x, y, None, equations, primal=len(self.zeros), reported=(equations,))

    def box(self) -> AffineBox:
        n = self.M.shape[1]
        return AffineBox(self.eliminated.matrix[:n], self.eliminated.offset[:n])

    def to_box(self, point: Array) -> Array:
        return jnp.maximum(point[: self.M.shape[1]], 0)

    def from_box(self, answer: Array, f: Array) -> Array:
        free = Affine(*(part[len(answer) :] for part in self.eliminated))(answer)
        return jnp.concatenate([answer, jnp.where(answer > 0, 0, jnp.maximum(f, 0)), free])
