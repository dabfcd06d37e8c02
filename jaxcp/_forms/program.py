"""An affine variational inequality on a polyhedron, such as a quadratic program."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.pytree import all_finite
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.block_form import BlockForm, Statement
from jaxcp._forms.expressions import Expression
from jaxcp._forms.paired import Conditions
from jaxcp._forms.pairs import Pairs
from jaxcp._linalg.conjugate import Conjugate, conjugate_directions
from jaxcp._linalg.dense import matmul, matvec
from jaxcp._linalg.least_squares import norm


class VariationalPairs(Pairs):
    """A `Program`, assembled."""

    def blank_certificate(self) -> Array:
        return jnp.zeros(self.K.shape[1], self.K.dtype)

    def certificate_from(self, weights: Array) -> Array:
        return Program.certificate_from(self, self.split(weights))


class Program(BlockForm):
    """Find z in the set where `Gz + g >= 0`, with `(Wz + c)'(u - z) >= 0` for every u in it.

    The last `equalities` rows of G hold with equality. The point is z, and then a multiplier for
    each row of G.
    """

    _static = ("equalities", "is_symmetric")
    _assembled = VariationalPairs
    W: Array
    c: Array
    G: Array
    g: Array
    equalities: int
    is_symmetric: bool = False
    """True promises that W is."""
    directions: Conjugate
    """Those of W, once the form is `reduced`."""

    def __init__(self, W: Array, c: Array, G: Array, g: Array, equalities: int) -> None:
        self._assign(W=W, c=c, G=G, g=g, equalities=equalities)

    @classmethod
    def of(cls, form: Pairs) -> Self:
        """The variational inequality that `form` states, or else that for the minimum of its gap
        `first'second` on the set where its signs and equations hold."""
        n, (A, B, _, E), (a, b, _, e) = form.primal, form.split(form.K), form.split(form.c)
        if isinstance(form, VariationalPairs):
            G, g = jnp.concatenate([A, E[n:]])[:, :n], jnp.concatenate([a, e[n:]])
            return cls(*form.reported[0], G, g, len(e) - n)
        half = matmul(A.T, B)
        return cls(half + half.T, matvec(A.T, b) + matvec(B.T, a), form.K, form.c, len(e))

    def statement(self) -> Statement:
        """The Karush-Kuhn-Tucker conditions."""
        z, y = Expression.unknowns(0, self.primal), Expression.unknowns(self.primal, len(self.g))
        f, rows, s = self.W @ z + self.c, self.G @ z + self.g, self.inequalities
        return Statement(rows[:s], y[:s], equations=(f - self.G.T @ y, rows[s:]), reported=(f,))

    @property
    def primal(self) -> int:
        return len(self.c)

    @property
    def inequalities(self) -> int:
        return len(self.g) - self.equalities

    @property
    def zeros(self) -> Array:
        return jnp.zeros(self.primal + len(self.g), self.c.dtype)

    def reduced(self) -> "Program | Pairs":
        if not self.primal:
            return self.as_pairs()
        return self._replace(directions=conjugate_directions(self.W))

    def assemble(self) -> "Program | Pairs":
        return self if self.is_tall else self.as_pairs()

    def is_valid(self) -> Array:
        finite = all_finite((self.W, self.c, self.G, self.g[self.inequalities :]))
        return finite & (self.g[: self.inequalities] > -jnp.inf).all()

    def blank_certificate(self) -> Array:
        return self.zeros

    def certificate_from(self: "Program | Pairs", weights: Conditions) -> Array:
        """A direction for z, and then a weight for each row of G."""
        n, equations = self.primal, weights.equations
        return jnp.concatenate([equations[:n], weights.first, equations[n:]])

    def as_box(self) -> AffineBox:
        """The same conditions as a mixed LCP with the same points."""
        n, rows, dtype = self.primal, len(self.g), self.c.dtype
        M = jnp.block([[self.W, -self.G.T], [self.G, jnp.zeros((rows, rows), dtype)]])
        lower = jnp.full(n + rows, -jnp.inf, dtype).at[n : n + self.inequalities].set(0)
        return AffineBox(M, jnp.concatenate([self.c, self.g]), lower)

    @property
    def working_size(self) -> int:
        """How many inequalities, and how many equations, a working set may hold."""
        return max(4 * self.primal, 128)

    @property
    def is_tall(self) -> bool:
        """Whether the assembled matrix, which is square in the rows, would dwarf the data."""
        return len(self.g) > 2 * self.working_size

    def violations(self, values: Array) -> Array:
        """The signed distance from each row's half-space or plane, given the rows' values."""
        outside = jnp.where(jnp.arange(len(values)) < self.inequalities, -values, jnp.abs(values))
        return jnp.where(outside == 0, 0, outside / norm(self.G, 1))

    def working_rows(self, needed: Array, violations: Array) -> Array:
        """The indices of the `needed` rows, and then of the most violated ones that fit."""
        blocks = jnp.split(jnp.where(needed, jnp.inf, violations), [self.inequalities])
        first, second = (lax.top_k(x, min(len(x), self.working_size))[1] for x in blocks)
        return jnp.concatenate([first, self.inequalities + second])

    def restricted(self, rows: Array) -> Self:
        """The problem with only some `working_rows`."""
        equalities = min(self.equalities, self.working_size)
        return self._replace(G=self.G[rows], g=self.g[rows], equalities=equalities)

    def positions_of(self, rows: Array) -> Array:
        """Where the `restricted` problem's unknowns lie in a point of this one."""
        return jnp.concatenate([jnp.arange(self.primal, dtype=rows.dtype), self.primal + rows])
