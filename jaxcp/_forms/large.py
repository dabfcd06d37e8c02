"""Box problems whose Jacobian is an operator, and is never made dense."""

import abc
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import largest
from jaxcp._forms.box import Box, finite_or_zero
from jaxcp._forms.estimated import ESTIMATE_TOLERANCE, MOST_ROUNDING, Estimate, EstimatedForm, Sizes
from jaxcp._forms.fading import has_faded
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._forms.rays import is_lost_on_a_ray
from jaxcp._linalg.derived import Block
from jaxcp._linalg.krylov import Map
from jaxcp._linalg.least_norm import solve_submatrix
from jaxcp._linalg.operators import MatrixFree, Operator
from jaxcp._linalg.systems import Scaled, solve_differentiably
from jaxcp._pytree import all_finite
from jaxcp._tolerance import binding_level, ceiling, epsilon, is_slack


class LargeBox(EstimatedForm, Box):
    is_affine: ClassVar[bool]
    preconditioner: Map | None

    @abc.abstractmethod
    def linearise(self, z: Array) -> Operator:
        """The Jacobian of f."""

    @property
    def size(self) -> int:
        return jax.eval_shape(lambda: self.zeros).shape[0]

    violation = Box.violation  # type: ignore[assignment]

    def residual(self, point: Array, f: Array) -> Array:
        return largest(self.natural_residual(point, f))

    def default_stages(self, warm: bool) -> tuple[Any, ...]:
        from jaxcp._solvers.large_default import box_stages

        return box_stages(self)

    def block(self, jacobian: Scaled, chosen: Array, shift: Array | None = None) -> Scaled:
        """The chosen rows and columns of the Jacobian, with `shift` added to the diagonal."""
        scale = jnp.where(chosen, jacobian.scale if shift is None else jacobian.scale + shift, 1)
        block, inverse = Block(jacobian.matrix, chosen, shift), self.preconditioner
        if inverse is None:
            return Scaled(block, scale)
        # Where the shift outweighs the Jacobian, the diagonal is the better guide.
        share = jnp.where(chosen, jacobian.scale / scale, 0)
        return Scaled(block, scale, lambda x: share * inverse(share * x) + (1 - share) * x / scale)

    def estimate(self, point: Array, f: Array) -> Estimate:
        moving = self.is_free(point) | (self.violation(point, f) > 0)
        block = self.block(Scaled.of(self.linearise(point)), moving)
        correction = block.solve(jnp.where(moving, f, 0), ESTIMATE_TOLERANCE)
        return Estimate(largest(correction.x), correction.is_resolved)

    def solve_free(self, z: Array, free: Array, right: Array) -> Array:
        return solve_differentiably(_free_block, (self, z, free, None), right)

    def solve_stiffened(self, z: Array, free: Array, stiffness: Array, right: Array) -> Array:
        return solve_differentiably(_free_block, (self, z, free, stiffness), right)

    def typical_slopes(self, z: Array) -> Array:
        return self.linearise(self.interior(z)).scale()

    def _magnitudes(self, jacobian: Operator, z: Array) -> tuple[Array, Array, Array]:
        """The terms from the free unknowns and from the others, and the reach of rounding."""
        free = self.is_free(z)
        moving, held = jnp.where(free, jnp.abs(z), 0), jnp.where(free, 0, jnp.abs(z))
        sums = lax.map(jacobian.magnitude, jnp.stack([moving, held, free.astype(z.dtype)]))
        return sums[0], sums[1], sums[2] * largest(moving)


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

    def sizes(self, point: Array, f: Array) -> Sizes:
        moving, held, reach = self._magnitudes(self.M, point)
        data = jnp.abs(self.q) + held
        slack = is_slack(self.violation(point, f), f, moving + data)
        terms = jnp.where(slack, 0, moving + data)
        return Sizes.of(terms, self.q, reach, binding_level(data, slack), point)

    def load(self, point: Array, f: Array) -> Array:
        return jnp.abs(self.q) + jnp.abs(f)


class LargeNonlinearBox(LargeBox, NonlinearBox):
    is_affine = False

    def __init__(self, form: NonlinearBox, preconditioner: Map | None) -> None:
        self._assign(**vars(form), preconditioner=preconditioner)

    def linearise(self, z: Array) -> Operator:
        return MatrixFree(jax.linearize(self.smooth_evaluate, z)[1], z)

    def sizes(self, point: Array, f: Array) -> Sizes:
        """As in `NonlinearBox.check_linearised`, which explains the guards."""
        jacobian, free, eps = self.linearise(point), self.is_free(point), epsilon(point.dtype)
        moving, held, reach = map(finite_or_zero, self._magnitudes(jacobian, point))
        constant = finite_or_zero(f - jacobian @ jnp.where(free, point, 0))
        start = Box.starting_point(self, self.origin)
        slack = is_slack(self.violation(point, f), f, moving)
        moving, held, constant = (jnp.where(slack, 0, x) for x in (moving, held, constant))
        samples = finite_or_zero(self._sample(start, point / 2))
        values = binding_level(samples.max(axis=0), slack)
        data = jnp.maximum(values, jnp.minimum(largest(constant), 1))
        sizes = Sizes.of(moving + jnp.abs(constant), constant, reach, data, point)
        unit = jnp.maximum(sizes.unknowns, eps**0.5 * jnp.minimum(1, largest(start)))
        noise = 8 * eps * (held + reach * jnp.where(reach > 0, unit / sizes.unknowns, 0))
        lost = is_lost_on_a_ray(self, point, f, constant, moving, MOST_ROUNDING)
        diverged = lost | has_faded(self, start, point, f, moving)
        terms = jnp.where(diverged, jnp.inf, sizes.terms)
        most = ceiling(values, largest(moving + held))
        return Sizes(terms, sizes.allowance + noise, data, unit, most)

    def load(self, point: Array, f: Array) -> Array:
        """A far start inflates f, so it only stands in where the value at zero tells nothing."""
        samples = self._sample(self.zeros, Box.starting_point(self, self.origin), point / 2)
        at_zero, at_start, halfway = finite_or_zero(samples)
        load = jnp.where(jnp.isfinite(samples[0]) & at_zero.any(), at_zero, at_start)
        return jnp.maximum(load, jnp.where(self.is_free(point), halfway, 0))

    def _sample(self, *points: Array) -> Array:
        return jnp.abs(lax.map(self.evaluate, jnp.stack([self.project(z) for z in points])))
