"""Box problems whose Jacobian is an operator, and is never made dense."""

import abc
import contextlib
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.pytree import all_finite
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import largest
from jaxcp._forms.box import Box
from jaxcp._forms.degenerate import is_rounding
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._linalg.colouring import Colouring
from jaxcp._linalg.derived import Block
from jaxcp._linalg.direct import Triplets
from jaxcp._linalg.direct_solves import solve_exactly
from jaxcp._linalg.krylov import Map
from jaxcp._linalg.least_norm import solve_submatrix
from jaxcp._linalg.operators import MatrixFree, Operator
from jaxcp._linalg.pattern import Route
from jaxcp._linalg.sparse import SparseMatrix
from jaxcp._linalg.systems import Scaled, iterate_fully, solve_differentiably
from jaxcp._xla.host import call_numpy
from jaxcp._xla.target import has_host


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
        """The Jacobian's entries, unless the route is to iterate."""

    @abc.abstractmethod
    def densified(self) -> Box:
        """The same problem for dense methods."""

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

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

    def moving(self, solution: Array, exists: Array) -> Array:
        """The search for other solutions needs a dense matrix, and so is left out."""
        form, z = lax.stop_gradient((self, solution))
        jacobian, (lower, upper) = form.linearise(z), form.bounds
        gaps = jnp.minimum(z - lower, upper - z)
        is_noise = is_rounding(jacobian, form.evaluate(z) - jacobian @ z, z, gaps)
        return (gaps > 0) & ~(is_noise & (gaps < jnp.inf))

    def solve_free(self, z: Array, free: Array, right: Array) -> Array:
        return solve_differentiably(_free_block, (self, z, free, None), right, _solve_block)

    def solve_stiffened(self, z: Array, free: Array, stiffness: Array, right: Array) -> Array:
        return solve_differentiably(_free_block, (self, z, free, stiffness), right, _solve_block)

    def typical_slopes(self, z: Array) -> Array:
        return self.linearise(self.interior(z)).scale()


_BlockData = tuple[LargeBox, Array, Array, Array | None]


def _free_block(data: _BlockData) -> Scaled:
    form, z, free, shift = data
    return form.block(Scaled.of(form.linearise(z)), free, shift)


def _solve_block(data: _BlockData, transpose: bool, right: Array) -> Array:
    """By the form's route. Where there is no host, iterating takes the place of factoring."""
    route = data[0].route

    def iterate(data: _BlockData, right: Array) -> Array:
        return iterate_fully(_free_block, data, transpose, right)

    def factor(data: _BlockData, right: Array) -> Array:
        form, z, free, shift = data
        solve = partial(solve_exactly, transpose=transpose, if_best=route is Route.UNKNOWN)
        return call_numpy(solve, right, form.entries_at(z), free, shift, right)

    def in_turn(first: Any, second: Any, data: _BlockData, right: Array) -> Array:
        x = first(data, right)
        return lax.cond(all_finite(x), lambda *_: x, second, data, right)

    if route is Route.ITERATE or not has_host():
        return iterate(data, right)
    solvers = {
        Route.FACTOR: factor if data[0].is_affine else partial(in_turn, factor, iterate),
        Route.UNKNOWN: partial(in_turn, factor, iterate),
        Route.ITERATE_FIRST: partial(in_turn, iterate, factor),
    }
    return solvers[route](data, right)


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
        assert isinstance(self.M, SparseMatrix)
        return Triplets(*self.M.entries_to_factor())

    def jacobian(self, z: Array) -> Array:
        return self.M.todense()

    def densified(self) -> AffineBox:
        return AffineBox(self.M.todense(), self.q, self.lower, self.upper)

    def is_valid(self) -> Array:
        sound = self.M.is_linear() if isinstance(self.M, MatrixFree) else all_finite(self.M)
        return sound & all_finite(self.q) & self.has_valid_bounds()

    def blank_certificate(self) -> Array:
        return self.zeros

    def freeze_unless(self, exists: Array) -> Self:
        # As for a dense M, no NaN can arise from stored entries, and a shared M stays shared.
        return super().freeze_unless(exists) if isinstance(self.M, MatrixFree) else self

    def solve_free(self, z: Array, free: Array, right: Array) -> Array:
        if self.M.is_dense:
            return solve_submatrix(self.jacobian(z), free, right)
        return super().solve_free(z, free, right)


class LargeNonlinearBox(LargeBox, NonlinearBox):
    is_affine = False
    colouring: Colouring | None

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
        assert self.colouring is not None
        return self.colouring.entries(self.linearise(z))

    def compiled_apart(self) -> contextlib.nullcontext[Self]:  # type: ignore[override]
        # A Krylov iteration takes too many products for each to go through the host.
        return contextlib.nullcontext(self)

    def densified(self) -> NonlinearBox:
        return NonlinearBox(self.function, self.lower, self.upper, self.origin)

    def linearise(self, z: Array) -> Operator:
        return MatrixFree(jax.linearize(self.smooth_evaluate, z)[1], z)
