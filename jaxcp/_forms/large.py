"""Box problems whose Jacobian is an operator, and is never made dense."""

import abc
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.pytree import all_finite
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import largest
from jaxcp._forms.box import Box
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._linalg.derived import Block
from jaxcp._linalg.krylov import Map
from jaxcp._linalg.least_norm import solve_submatrix
from jaxcp._linalg.operators import MatrixFree, Operator
from jaxcp._linalg.systems import Scaled, solve_differentiably


class LargeBox(Box):
    is_affine: ClassVar[bool]
    preconditioner: Map | None

    @abc.abstractmethod
    def linearise(self, z: Array) -> Operator:
        """The Jacobian of f."""

    @property
    def size(self) -> int:
        return jax.eval_shape(lambda: self.zeros).shape[0]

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

    def solve_free(self, z: Array, free: Array, right: Array) -> Array:
        return solve_differentiably(_free_block, (self, z, free, None), right)

    def solve_stiffened(self, z: Array, free: Array, stiffness: Array, right: Array) -> Array:
        return solve_differentiably(_free_block, (self, z, free, stiffness), right)

    def typical_slopes(self, z: Array) -> Array:
        return self.linearise(self.interior(z)).scale()


def _free_block(data: tuple[LargeBox, Array, Array, Array | None]) -> Scaled:
    form, z, free, shift = data
    return form.block(Scaled.of(form.linearise(z)), free, shift)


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
    def zeros(self) -> Array:
        return jnp.zeros(self.q.shape, self.q.dtype)

    def evaluate(self, point: Array) -> Array:
        return self.M @ point + self.q

    def linearise(self, z: Array) -> Operator:
        return self.M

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

    def __init__(self, form: NonlinearBox, preconditioner: Map | None) -> None:
        self._assign(**vars(form), preconditioner=preconditioner)

    def linearise(self, z: Array) -> Operator:
        return MatrixFree(jax.linearize(self.smooth_evaluate, z)[1], z)
