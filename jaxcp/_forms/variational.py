"""An affine variational inequality on a polyhedron, and the box problem that is equal to it."""

import jax.numpy as jnp
from jax import Array

from jaxcp._base.pytree import Node
from jaxcp._forms.affine import AffineBox


class Variational(Node):
    """Find x in the set where `Gx + g >= 0` with `(Wx + c)'(u - x) >= 0` for every u in it.

    The last `equalities` rows of G hold with equality.
    """

    _static = ("equalities",)
    W: Array
    c: Array
    G: Array
    g: Array
    equalities: int

    def __init__(self, W: Array, c: Array, G: Array, g: Array, equalities: int) -> None:
        self._assign(W=W, c=c, G=G, g=g, equalities=equalities)

    @property
    def inequalities(self) -> int:
        return len(self.g) - self.equalities

    def conditions(self) -> AffineBox:
        """The Karush-Kuhn-Tucker conditions, in x and then a multiplier for each row of G."""
        n, rows, dtype = len(self.c), len(self.g), self.c.dtype
        M = jnp.block([[self.W, -self.G.T], [self.G, jnp.zeros((rows, rows), dtype)]])
        lower = jnp.full(n + rows, -jnp.inf, dtype).at[n : n + self.inequalities].set(0)
        return AffineBox(M, jnp.concatenate([self.c, self.g]), lower)
