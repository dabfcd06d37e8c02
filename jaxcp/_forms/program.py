"""The conditions of a variational inequality, such as a quadratic program."""

import jax.numpy as jnp
from jax import Array

from jaxcp._base.pytree import all_finite
from jaxcp._forms.block_form import Arithmetic, BlockForm
from jaxcp._forms.paired import Conditions
from jaxcp._forms.pairs import VariationalPairs
from jaxcp._forms.variational import Variational
from jaxcp._linalg.conjugate import Conjugate, conjugate_directions
from jaxcp._linalg.dense import matvec


class Program(BlockForm):
    """The point is z, and then a multiplier y for each row of G. The inequalities pair with
    theirs. The equations are `Wz + c - G'y`, and then the rows that hold with equality."""

    problem: Variational
    directions: Conjugate
    """Those of W, once the form is `reduced`."""

    def __init__(self, problem: Variational) -> None:
        self._assign(problem=problem)

    def reduced(self) -> "Program | VariationalPairs":
        if not self.primal:
            return self.assemble()
        return self._replace(directions=conjugate_directions(self.problem.W))

    @property
    def primal(self) -> int:
        return len(self.problem.c)

    @property
    def zeros(self) -> Array:
        return jnp.zeros(self.primal + len(self.problem.g), self.problem.c.dtype)

    def rows(self, point: Array, arithmetic: Arithmetic) -> Conditions:
        problem, (z, y) = self.problem, jnp.split(point, [self.primal])
        count, rows = problem.inequalities, arithmetic.affine(problem.G, z, problem.g)
        balance = arithmetic.affine(problem.W, z, problem.c) + arithmetic.times(problem.G.T, -y)
        equations = jnp.concatenate([balance, rows[count:]])
        return Conditions(rows[:count], arithmetic.plain(y[:count]), z[:0], equations)

    def evaluate(self, point: Array) -> tuple[Array]:
        return (matvec(self.problem.W, point[: self.primal]) + self.problem.c,)

    def is_valid(self) -> Array:
        problem, count = self.problem, self.problem.inequalities
        finite = all_finite((problem.W, problem.c, problem.G, problem.g[count:]))
        return finite & (problem.g[:count] > -jnp.inf).all()

    def blank_certificate(self) -> Array:
        return self.zeros

    def assemble(self) -> VariationalPairs:
        return VariationalPairs.of(self.problem)
