"""The box problem for `f(z) = Mz + q` with a dense M."""

from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._forms.base import Check, largest
from jaxcp._forms.box import Box
from jaxcp._forms.sources import has_unexplained_row
from jaxcp._linalg.dense import magnitude_matvec, matvec
from jaxcp._linalg.scaling import equilibrate, power_of_two
from jaxcp._pytree import Node, all_finite
from jaxcp._tolerance import (
    binding_level,
    data_tolerance,
    epsilon,
    is_slack,
    least_nonzero,
    relative_tolerance,
    residue,
    rounding_allowance,
    within_tolerance,
)


class AffineBox(Box):
    M: Array
    q: Array

    def __init__(
        self, M: Array, q: Array, lower: Array | None = None, upper: Array | None = None
    ) -> None:
        self._assign(M=M, q=q, lower=lower, upper=upper)

    @property
    def zeros(self) -> Array:
        return jnp.zeros(self.q.shape, self.q.dtype)

    def evaluate(self, point: Array) -> Array:
        return matvec(self.M, point) + self.q

    def evaluate_cold(self, start: Array) -> Array:
        """f at the point that `starting_point(None)` gave."""
        return self.q if self.is_orthant else self.evaluate(start)

    def jacobian(self, z: Array) -> Array:
        return self.M

    def is_valid(self) -> Array:
        return all_finite((self.M, self.q)) & self.has_valid_bounds()

    def blank_certificate(self) -> Array:
        return self.zeros

    def freeze_unless(self, exists: Array) -> Self:
        # The derivative in M is the finite z, so no NaN arises, and a shared M stays shared.
        return self

    def default_stages(self, warm: bool) -> tuple[Any, ...]:
        from jaxcp._solvers.default import affine_stages

        return affine_stages(self, warm)

    def check(self, point: Array, tol: Array | None) -> Check:
        f = self.evaluate(point)
        if tol is not None:
            return self.check_absolute(point, f, tol)
        free, size, violation = self.is_free(point), jnp.abs(point), self.violation(point, f)
        magnitudes = partial(magnitude_matvec, self.M)
        all_terms = magnitudes(size) + jnp.abs(self.q)
        slack = is_slack(violation, f, all_terms)
        terms = jnp.where(slack, 0, all_terms)

        def passes_with_allowance() -> Array:
            greatest = largest(jnp.where(free, size, 0)) + self.zeros
            sizes = jnp.stack([jnp.where(free, 0, size), jnp.where(free, greatest, 0), greatest])
            held, reach, whole_reach = jax.vmap(magnitudes)(sizes)
            rounded_zeros = residue(self.q, whole_reach)
            allowance = rounding_allowance(self.q, reach) + rounded_zeros
            data = binding_level(jnp.abs(self.q) + held, slack)
            passes = within_tolerance(violation, terms, data, allowance)
            # Large bounds excuse the rounding error that they cause, and no more.
            cap = data_tolerance(f.dtype) * binding_level(self.q, slack)
            cap += 256 * epsilon(f.dtype) * largest(terms)
            credible = self.is_credible(point, f, self.M, all_terms, rounded_zeros)
            holds = (passes & (violation <= cap)).all() & credible
            tested = jnp.where(holds, terms, 0)
            return holds & ~has_unexplained_row(magnitudes, self.q, size, free, f, tested)

        # This stricter test settles nearly all solutions, with fewer passes over M.
        own = jnp.maximum(jnp.abs(self.q), least_nonzero(self.q))
        clear = within_tolerance(violation, terms, own).all()
        passes = lax.cond(clear, lambda: clear, passes_with_allowance)
        check = Check.of(f, largest(self.natural_residual(point, f)), passes)
        level = binding_level(self.q, slack)
        ample = (check.residual <= relative_tolerance(f.dtype) * level) | (level == 0)
        strict = within_tolerance(violation, terms, level).all()
        return check._replace(settled=passes & strict & ample)


class Balanced(Node):
    """An affine box problem in units where M's rows and columns, and q, are of order one.

    The factors are powers of two, so that scaling loses nothing and exact ties stay exact.
    """

    form: AffineBox
    rows: Array
    columns: Array

    def __init__(self, original: AffineBox) -> None:
        rows, columns = equilibrate(original.M)
        nearest = original.starting_point(None)
        level = power_of_two(largest(rows * original.evaluate(nearest)))
        rows, columns = rows / level, columns * level
        lower, upper = (b if b is None else b / columns for b in (original.lower, original.upper))
        M = rows[:, None] * original.M * columns[None, :]
        self._assign(form=AffineBox(M, rows * original.q, lower, upper), rows=rows, columns=columns)

    def check(self, original: AffineBox, point: Array, tol: Array | None) -> tuple[Array, Check]:
        """A point of the balanced problem in the original units, and the verdict on it there.

        Lopsided units can hide a diverging point from the original's check, so it is refused here.
        """
        z = point * self.columns
        check = original.check(z, tol)
        free = self.form.is_free(point)
        data = 1 + largest(jnp.where(free, 0, point))
        bounded = epsilon(z.dtype) * largest(point) <= data_tolerance(z.dtype) * data
        return z, check._replace(solved=check.solved & bounded, settled=check.settled & bounded)
