"""The merit of a stochastic problem. Its many rows are summed into an n by n system."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxcp._base.precision import epsilon
from jaxcp._forms.blocks import ALL, Chosen
from jaxcp._forms.scenarios import Scenarios
from jaxcp._linalg.dense import diagonal_matrix
from jaxcp._methods.least_squares.merits.base import Direction, Merit, step_to_bounds

# Above _LARGE unknowns, a step in which at most one in _FEW can move works on those alone.
_LARGE, _FEW = 128, 8


class ScenariosMerit(Merit):
    """In the user's units, since a compromise depends on them."""

    form: Scenarios

    def __init__(self, form: Scenarios) -> None:
        self._assign(form=form)

    def enter(self, point: Array) -> Array:
        return point

    def point(self, v: Array) -> Array:
        return v

    def project(self, v: Array) -> Array:
        return jnp.maximum(v, 0)

    def candidate(self, v: Array) -> Array:
        """v as a common solution would have it: zero where the mean of f is the larger."""
        mean = self.form.mean
        slope = jnp.abs(mean.M).max(axis=0)
        return jnp.where(slope * v < mean(v)[0], 0, v)

    def value(self, v: Array) -> Array:
        return self.form.value(v)

    def direction(self, v: Array, damping: Array, curved: Array | bool = False) -> Direction:
        """With `curved`, the residuals' own curvature is included if that leaves the model convex.

        Without it, convergence to a minimum whose residuals are not zero is only linear.
        """
        gradient, n = self.form.gradient(v), len(v)
        movable = (v > 0) | (gradient < 0)

        def in_all() -> Direction:
            return self._newton(v, gradient, damping, curved, ALL)

        def in_few() -> Direction:
            chosen = jnp.argsort(~movable)[: n // _FEW]
            step, _, curvature = self._newton(v, gradient, damping, curved, chosen)
            zeros = jnp.zeros_like(v)
            return Direction(zeros.at[chosen].set(step), gradient, zeros.at[chosen].set(curvature))

        return lax.cond(movable.sum() <= n // _FEW, in_few, in_all) if n > _LARGE else in_all()

    def _newton(
        self, v: Array, gradient: Array, damping: Array, curved: Array | bool, chosen: Chosen
    ) -> Direction:
        blocks, x, gradient = self.form.blocks(), v[chosen], gradient[chosen]
        fixed = sum(block.hessian(v, False, chosen) for block in blocks if not block.paired)
        eps = epsilon(v.dtype)
        ridge = jnp.maximum(damping, 10 * eps)

        def attempt(state: tuple[Direction, Array, Array]) -> tuple[Direction, Array, Array]:
            _, exact, _ = state
            hessian = fixed + sum(each.hessian(v, exact, chosen) for each in blocks if each.paired)
            curvature = jnp.abs(jnp.diagonal(hessian))
            held, landing = step_to_bounds(x, gradient, curvature, 0, jnp.inf)
            # With a unit diagonal, the damping does not depend on the units.
            still = held | (curvature == 0) | ((x == 0) & (gradient == 0))
            scale = jnp.where(still, 0, lax.rsqrt(curvature))
            system = scale[:, None] * hessian * scale[None, :]
            system += diagonal_matrix(jnp.where(still, 1, ridge))
            factor = lax.linalg.cholesky(system, symmetrize_input=False)
            step = landing - scale * cho_solve((factor, True), scale * gradient)
            # Damping alone would let an unknown approach its bound for ever.
            arrives = x + step <= jnp.minimum(2 * ridge + eps**0.5, 0.01) * x
            step = jnp.where(arrives, jnp.minimum(step, -x), step)
            again = exact & ~jnp.isfinite(step).all()
            return Direction(step, gradient, curvature), jnp.array(False), again

        start = Direction(x, x, x), jnp.asarray(curved), jnp.array(True)
        return lax.while_loop(lambda state: state[2], attempt, start)[0]
