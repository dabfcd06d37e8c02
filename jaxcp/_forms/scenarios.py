"""Two sums of squares over the scenarios of a stochastic LCP, each minimised over `x >= 0`."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._forms.base import Change, Check, Form, largest
from jaxcp._forms.box import finite_or_zero
from jaxcp._forms.sources import has_unexplained_row
from jaxcp._linalg.dense import matvec
from jaxcp._linalg.least_norm import solve_submatrix
from jaxcp._merits.blocks import Block, Maps
from jaxcp._ncp import fischer_burmeister, minimum
from jaxcp._pytree import all_finite
from jaxcp._status import Status
from jaxcp._tolerance import (
    GROSS,
    binding_level,
    data_tolerance,
    epsilon,
    is_anchored,
    is_off_by_noise,
    is_slack,
    relative_tolerance,
    residue,
    rounding_allowance,
    within_tolerance,
)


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

    def default_stages(self, warm: bool) -> tuple[Any, ...]:
        from jaxcp._solvers.feasible import FeasibleLevenbergMarquardt

        return (FeasibleLevenbergMarquardt(),)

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

    def is_stationary(self, x: Array, gradient: Array) -> Array:
        """Whether the gradient's forbidden part is small beside the terms that it sums."""
        eps, tolerance = epsilon(x.dtype), relative_tolerance(x.dtype)
        blocks = self.blocks()
        terms = jnp.stack([block.gradient_terms(x, 8 * eps / tolerance) for block in blocks])
        terms = terms.sum(axis=0)
        level = _violation(x, gradient) <= tolerance * terms
        # Far out, a merit that only tends to its infimum is as level as rounding can tell.
        reach = largest(self.maps.magnitudes()(x))
        bounded = eps * reach <= data_tolerance(x.dtype) * largest(self.maps.q)
        return (level & jnp.isfinite(terms) & ~self._has_faded(x, terms)).all() & bounded

    def _has_faded(self, x: Array, terms: Array) -> Array:
        """Which unknowns are so large that the slope of their own residual has rounded to zero."""
        return (x > 0) & (terms == 0) & (self.maps(x) != 0).any(axis=0)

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

    def check(self, point: Array, tol: Array | None) -> Check:
        f, x = self.maps(point), point[None]
        residual, violation = largest(jnp.minimum(x, f)), _violation(x, f)
        if tol is not None:
            return Check.of(f, residual, (violation <= tol).all())
        terms = self.maps.magnitudes()(point)
        # The mean stands in for each scenario's reach, which saves a pass over them all.
        reach = matvec(jnp.abs(self.mean.M), jnp.sign(point))[None] * largest(point)
        noise = rounding_allowance(self.maps.q, reach)
        slack = is_slack(violation, f, terms)
        data = binding_level(self.maps.q, slack)
        solved = (slack | within_tolerance(violation, terms, data, noise)).all()

        def is_off(x: Array) -> Array:
            limit = GROSS * terms + residue(self.maps.q, reach)
            return _violation(x[None], self.maps(x)) > limit

        def is_credible() -> Array:
            return is_off_by_noise(is_off, point, largest(point), is_anchored(self.maps.q, terms))

        solved = lax.cond(solved & (violation > GROSS * terms).any(), is_credible, lambda: solved)
        solved &= ~has_unexplained_row(
            lambda sizes: Maps(self.maps.M, jnp.zeros_like(f)).magnitudes()(sizes),
            self.maps.q,
            point,
            point > 0,
            f,
            jnp.where(solved & ~slack, terms, 0),
        )
        clear = (violation <= 0.1 * relative_tolerance(f.dtype) * terms + noise).all()
        return Check.of(f, residual, solved)._replace(settled=solved & clear)

    def _blocks_near(self, x: Array) -> tuple[Block, ...]:
        # Rows at zero are on their kink. They get a say only where the mean leaves x open.
        gap, shortfall = super()._blocks_near(x)
        faint = epsilon(x.dtype) ** 0.5 / len(self.probabilities)
        tied = (x > 0)[None] & _holds(shortfall._replace(maps=Maps(*(-a for a in self.maps))), x)
        weights = jnp.where(_holds(shortfall, x), faint * tied.astype(x.dtype), 1)
        return gap, shortfall._replace(weights=weights, residuals=lambda _, f: f[None])


class Residual(Scenarios):
    """A stationary point of `sum_j p_j |ncp(x, f_j)|^2`."""

    _static: ClassVar[tuple[str, ...]] = ("ncp",)
    ncp: Callable[[Array, Array], Array]

    def blocks(self) -> tuple[Block, ...]:
        weights = (2 / self.probabilities.sum() * self.probabilities)[:, None]
        return (Block(self.maps, weights, lambda x, f: self.ncp(x, f)[None]),)

    def check(self, point: Array, tol: Array | None) -> Check:
        gradient = self.gradient(point)
        if tol is None:
            solved = self.is_stationary(point, gradient)
        else:
            solved = (_violation(point, gradient) <= tol).all()
        check = Check.of(self.maps(point), largest(jnp.minimum(point, gradient)), solved)
        return check._replace(merit=self.value(point))

    def _has_faded(self, x: Array, terms: Array) -> Array:
        # The minimum is truly flat there.
        return super()._has_faded(x, terms) & (self.ncp is not minimum)


def _violation(x: Array, f: Array) -> Array:
    """The part of f that complementarity with `x >= 0` forbids."""
    return jnp.where(x > 0, jnp.abs(f), jnp.maximum(-f, 0))


def _holds(block: Block, x: Array) -> Array:
    """Which rows are nonnegative to the tolerance."""
    maps, x = lax.stop_gradient((block.maps, x))
    return maps(x) >= -relative_tolerance(x.dtype) * maps.magnitudes()(x)
