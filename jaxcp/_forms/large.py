"""Box problems whose Jacobian is an operator, and is never made dense."""

import abc
import contextlib
from collections.abc import Iterator
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.pytree import all_finite
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import largest
from jaxcp._forms.box import Box
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._linalg.colouring import Colouring, HostColouring, gives_product
from jaxcp._linalg.derived import Block
from jaxcp._linalg.direct import Triplets
from jaxcp._linalg.krylov import Map
from jaxcp._linalg.operators import Dense, MatrixFree, Operator, Stored
from jaxcp._linalg.pattern import Route
from jaxcp._linalg.sparse import SparseMatrix, from_triplets
from jaxcp._linalg.systems import Scaled

DENSE_ON_REQUEST = 5000
"""Up to this many unknowns, a solver that the user names gets a dense copy if it needs one."""


class LargeBox(Box):
    is_affine: ClassVar[bool]
    preconditioner: Map | None

    @abc.abstractmethod
    def linearise(self, z: Array) -> Operator:
        """The Jacobian of f."""

    @property
    @abc.abstractmethod
    def route(self) -> Route: ...

    @abc.abstractmethod
    def entries_at(self, z: Array) -> Triplets:
        """The Jacobian's entries. Where its pattern is unknown, that is all of them."""

    @abc.abstractmethod
    def densified(self) -> Box:
        """The same problem for dense methods."""

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    def lacks_entries(self, z: Array, x: Array, transpose: bool) -> Array | bool:
        """Whether the user's pattern lacks an entry that matters in the product with x.

        With the solution of a linear system as x, the answer depends on no units.
        """
        return False

    def residual(self, point: Array, f: Array) -> Array:
        return largest(self.natural_residual(point, f))

    def block(self, jacobian: Scaled, chosen: Array, shift: Array | None = None) -> Scaled:
        """The chosen rows and columns of the Jacobian, with `shift` added to the diagonal."""
        scale = jnp.where(chosen, jacobian.scale if shift is None else jacobian.scale + shift, 1)
        block, inverse = Block(jacobian.matrix, chosen, shift), self.preconditioner
        if inverse is None:
            return Scaled(block, scale)
        # Where the shift outweighs the Jacobian, the diagonal is the better guide.
        share = jnp.where(chosen, jacobian.scale / scale, 0)
        return Scaled(block, scale, lambda x: share * inverse(share * x) + (1 - share) * x / scale)


class OperatorBox(LargeBox):
    """`f(z) = Mz + q`."""

    is_affine = True
    M: Operator
    q: Array

    def __init__(
        self,
        M: Operator,
        q: Array,
        lower: Array | None = None,
        upper: Array | None = None,
        preconditioner: Map | None = None,
    ) -> None:
        self._assign(M=M, q=q, lower=lower, upper=upper, preconditioner=preconditioner)

    @property
    def size(self) -> int:
        return self.q.shape[0]

    @property
    def zeros(self) -> Array:
        return jnp.zeros(self.q.shape, self.q.dtype)

    def evaluate(self, point: Array) -> Array:
        return self.M @ point + self.q

    def linearise(self, z: Array) -> Operator:
        return self.M

    @property
    def route(self) -> Route:
        is_stored = isinstance(self.M, SparseMatrix) and self.preconditioner is None
        return self.M.route if is_stored else Route.ITERATE  # type: ignore[attr-defined]

    def entries_at(self, z: Array) -> Triplets:
        if isinstance(self.M, SparseMatrix):
            return Triplets(*self.M.entries_to_factor())
        return Triplets(*_as_dense(self.M).entries())

    def stored(self) -> "OperatorBox":
        """The same problem, with a matrix whose entries can be read."""
        return self if isinstance(self.M, Stored) else self._replace(M=_as_dense(self.M))

    def jacobian(self, z: Array) -> Array:
        return self.M.todense()

    def densified(self) -> AffineBox:
        return AffineBox(self.M.todense(), self.q, self.lower, self.upper)

    def is_valid(self) -> Array:
        sound = self.M.is_linear() if isinstance(self.M, MatrixFree) else all_finite(self.M)
        return sound & all_finite(self.q) & self.has_valid_bounds()

    def blank_certificate(self) -> Array:
        return self.zeros


class LargeNonlinearBox(LargeBox, NonlinearBox):
    is_affine = False
    colouring: Colouring | HostColouring | None

    def __init__(
        self, form: NonlinearBox, preconditioner: Map | None, colouring: Colouring | None = None
    ) -> None:
        self._assign(**vars(form), preconditioner=preconditioner, colouring=colouring)

    @property
    def size(self) -> int:
        return self.origin.shape[0]

    @property
    def route(self) -> Route:
        return Route.ITERATE if self.colouring is None else self.colouring.route

    def entries_at(self, z: Array) -> Triplets:
        if self.colouring is None:
            return Triplets(*_as_dense(self._products(z)).entries())
        if isinstance(self.colouring, Colouring):
            return self.colouring.entries(self._products(z))
        rows, columns, values = self.colouring.jacobian(self.function, self._just_inside(z))
        is_fixed = self.is_fixed[rows] | self.is_fixed[columns]
        return Triplets(rows, columns, jnp.where(is_fixed, 0, values))

    def lacks_entries(self, z: Array, x: Array, transpose: bool) -> Array | bool:
        if self.colouring is None or not self.colouring.is_given:
            return False
        (rows, columns, values), jacobian = self.entries_at(z), self._products(z)
        if transpose:
            return ~gives_product(
                Triplets(columns, rows, values), x, jacobian.transposed_product(x)
            )
        return ~gives_product(Triplets(rows, columns, values), x, jacobian @ x)

    @property
    def entries(self) -> int:
        # With f on the host, little is left for a step's own program.
        return self.size if isinstance(self.colouring, HostColouring) else super().entries

    @property
    def _is_stored(self) -> bool:
        """Whether the entries stand in for f's products. A user's pattern may lack some."""
        colouring = self.colouring
        return colouring is not None and colouring.route is Route.FACTOR and not colouring.is_given

    def linearise(self, z: Array) -> Operator:
        if self._is_stored:
            return from_triplets(self.size, *self.entries_at(z))
        return self._products(z)

    @contextlib.contextmanager
    def compiled_apart(self) -> Iterator[Self]:
        if not self._is_stored:  # a Krylov iteration takes too many products to call the host
            yield self
            return
        assert isinstance(self.colouring, Colouring)
        with super().compiled_apart() as form, self.colouring.on_host() as colouring:
            yield form._replace(colouring=colouring)

    def densified(self) -> NonlinearBox:
        dense = NonlinearBox(self.function, self.lower, self.upper, self.origin)
        return dense._replace(rounding=self.rounding)

    def _products(self, z: Array) -> Operator:
        return MatrixFree(jax.linearize(self.unfixed_evaluate, z)[1], z)


def _as_dense(matrix: Operator) -> Dense:
    if not matrix.is_dense and matrix.shape[-1] > DENSE_ON_REQUEST:
        raise TypeError(
            f"this solver factors a matrix, but the entries for {matrix.shape[-1]:,} unknowns "
            "are not known. Give an LCP a sparse M or an MCP its sparsity, or use NewtonKrylov, "
            "SparseInteriorPoint or the default (solver=None)"
        )
    return Dense(matrix.todense())
