"""Two sums of squares over the scenarios of a stochastic LCP, each minimised over `x >= 0`."""

import abc
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._base.ncp import fischer_burmeister
from jaxcp._base.precision import epsilon, relative_tolerance
from jaxcp._base.pytree import all_finite
from jaxcp._base.status import Status
from jaxcp._forms.base import Change, Form
from jaxcp._forms.blocks import Block, Maps
from jaxcp._forms.box import finite_or_zero
from jaxcp._linalg.least_norm import solve_submatrix


class Scenarios(Form):
    """`mean` carries no derivative. `hint`, unless None, solves the expected-value problem."""

    maps: Maps
    probabilities: Array
    mean: Maps
    hint: Array | None

    def __init__(
        self, maps: Maps, probabilities: Array, mean: Maps, hint: Array | None, **settings: Any
    ) -> None:
        self._assign(maps=maps, probabilities=probabilities, mean=mean, hint=hint, **settings)

    @abc.abstractmethod
    def blocks(self) -> tuple[Block, ...]: ...

    def value(self, x: Array) -> Array:
        return jnp.stack([block.value(x) for block in self.blocks()]).sum()

    def gradient(self, x: Array) -> Array:
        return jnp.stack([block.gradient(x) for block in self.blocks()]).sum(axis=0)

    def evaluate(self, point: Array) -> Array:
        return self.maps(point)

    def is_valid(self) -> Array:
        # Every fault, in the probabilities too, leaves NaN or infinity in the mean.
        return all_finite(self.mean)

    def starting_point(self, guess: Array | None) -> Array:
        def admissible(x: Array) -> Array:
            return jnp.maximum(finite_or_zero(x), 0)

        if self.hint is None:
            return jnp.zeros_like(self.mean.q[0]) if guess is None else admissible(guess)
        if guess is None:
            return admissible(self.hint)
        # The user's start chooses among local minima, but must not lose a common solution.
        guess, hint = admissible(guess), admissible(self.hint)
        return jnp.where(self.value(guess) <= 1e6 * self.value(hint), guess, hint)

    def _blocks_near(self, x: Array) -> tuple[Block, ...]:
        """The blocks as derivatives see them: smooth near x, on one side of each kink."""
        return tuple(
            block._replace(weights=jnp.where((x == 0)[None] & _holds(block, x), 0, block.weights))
            for block in self.blocks()
        )

    def _following(self, exists: Array) -> Self:
        form = self.freeze_unless(exists)
        return form._replace(mean=form.maps.mean(form.probabilities))

    def tangent(self, point: Array, change: Change, exists: Array) -> Array:
        """Keep the gradient at zero in the unknowns that are off their bound."""

        def gradient(form: Scenarios) -> Array:
            blocks = form._following(exists)._blocks_near(point)
            return jnp.stack([block.gradient(point) for block in blocks]).sum(axis=0)

        blocks, free = self._following(exists)._blocks_near(point), (point > 0) & exists
        hessian = jnp.stack([block.hessian(point, True) for block in blocks]).sum(axis=0)
        moved = solve_submatrix(hessian, free, jnp.where(free, -change.of(gradient), 0))
        return jnp.where(free, moved, 0)


class Compromise(Scenarios):
    """One x for all scenarios, or else a stationary point of theta."""

    _static = ("p", "weight")
    p: float
    weight: float

    def blocks(self) -> tuple[Block, ...]:
        def gap(x: Array, f: Array) -> Array:
            product = jnp.where((x > 0) & (f > 0), x * f, 0)
            phi = fischer_burmeister(x, f, p=self.p)
            return jnp.stack([self.weight * phi, (1 - self.weight) * product])

        one = jnp.ones((1, 1), self.probabilities.dtype)
        shortfall = Block(self.maps, one, lambda _, f: jnp.where(f < 0, f, 0)[None], paired=False)
        return Block(self.mean, one, gap), shortfall

    def has_answer(self, status: Array) -> Array:
        return (status == Status.SOLVED) | (status == Status.STATIONARY)

    def _blocks_near(self, x: Array) -> tuple[Block, ...]:
        # Rows at zero are on their kink. They get a say only where the mean leaves x open.
        gap, shortfall = super()._blocks_near(x)
        faint = epsilon(x.dtype) ** 0.5 / len(self.probabilities)
        tied = (x > 0)[None] & _holds(shortfall._replace(maps=Maps(*(-a for a in self.maps))), x)
        weights = jnp.where(_holds(shortfall, x), faint * tied.astype(x.dtype), 1)
        return gap, shortfall._replace(weights=weights, residuals=lambda _, f: f[None])


class Residual(Scenarios):
    """A stationary point of `sum_j p_j |ncp(x, f_j)|^2`."""

    ncp: Callable[[Array, Array], Array]
    """A pytree, so that what it closes over is data. It takes arrays of shape (s, n)."""

    def is_valid(self) -> Array:
        undefined = [jnp.any(leaf != leaf) for leaf in jax.tree.leaves(self.ncp)]
        return super().is_valid() & ~jnp.array(undefined, bool).any()

    def blocks(self) -> tuple[Block, ...]:
        weights = (2 / self.probabilities.sum() * self.probabilities)[:, None]
        return (Block(self.maps, weights, lambda x, f: self.ncp(x, f)[None]),)


def forbidden(x: Array, f: Array) -> Array:
    """The part of f that complementarity with `x >= 0` forbids."""
    return jnp.where(x > 0, jnp.abs(f), jnp.maximum(-f, 0))


def _holds(block: Block, x: Array) -> Array:
    """Which rows are nonnegative to the tolerance."""
    maps, x = lax.stop_gradient((block.maps, x))
    return maps(x) >= -relative_tolerance(x.dtype) * maps.magnitudes()(x)
