"""The affine maps of all scenarios, where M is sparse."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._forms.maps import ALL, Chosen, Maps
from jaxcp._linalg.dense import matvec
from jaxcp._linalg.gram import SparseHessian, Term, sum_over
from jaxcp._linalg.operators import Stored
from jaxcp._linalg.sparse import TracedSparseMatrix, from_traced_pattern


class SparseMaps(Maps):
    """M is one `SparseMatrix`, or a stack of them. A Hessian is always in all the unknowns."""

    def __call__(self, x: Array) -> Array:
        return self._each(lambda M: M @ x) + self.q

    def reach(self, x: Array) -> Array:
        return self._each(lambda M: M.magnitude(x))

    def column_sizes(self) -> Array:
        return self.pull_back_terms(jnp.ones_like(self.q))

    def pull_back(self, values: Array) -> Array:
        return sum_over(self.M, Stored.transposed_product, values)

    def pull_back_terms(self, values: Array) -> Array:
        return sum_over(self.M, Stored.transposed_magnitude, values)

    def gram(self, weights: Array, chosen: Chosen = ALL) -> SparseHessian:
        zeros = jnp.zeros_like(weights, shape=(len(weights), 1))
        return self.hessian(zeros, zeros, weights)

    def hessian(self, xx: Array, xf: Array, ff: Array, chosen: Chosen = ALL) -> SparseHessian:
        return SparseHessian(Term(self.M, *map(self._pooled, (xx, xf, ff))))

    def _each(self, function: Callable[[Stored], Array]) -> Array:
        return function(self.M)[None] if self.is_shared else lax.map(function, self.M)

    def _mean_matrix(self, probabilities: Array) -> Stored:
        if isinstance(self.M, TracedSparseMatrix):  # each scenario has a pattern of its own
            rows, columns, values = jax.vmap(TracedSparseMatrix.entries)(self.M)
            entries = rows, columns, probabilities[:, None] * values
            return from_traced_pattern(self.M.shape[-1], *map(jnp.ravel, entries))

        def average(leaf: Array) -> Array:
            if leaf.dtype.kind != "f":  # positions
                return leaf[0]
            return matvec(probabilities, leaf.reshape(len(leaf), -1)).reshape(leaf.shape[1:])

        return jax.tree.map(average, self.M)
