"""The derivative of a stationary point of a sum of squares over scenarios."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxcp._base.precision import data_tolerance, epsilon, relative_tolerance
from jaxcp._base.pytree import differentiable_only_if
from jaxcp._derivative.box import BoxRule
from jaxcp._derivative.rule import Change, Rule, unguarded
from jaxcp._forms.blocks import Block, total
from jaxcp._forms.box import Box
from jaxcp._forms.maps import Maps
from jaxcp._forms.scenarios import Scenarios, forbidden
from jaxcp._linalg import derived
from jaxcp._linalg.gram import SparseHessian
from jaxcp._linalg.least_norm import solve_submatrix
from jaxcp._linalg.systems import Scaled, solve_differentiably


class ScenariosRule(Rule):
    form: Scenarios

    @staticmethod
    def freeze(form: Any, exists: Array) -> Any:
        # A guard on M would copy it for each instance of a batch, so the blocks guard f instead.
        probabilities = jnp.where(exists, form.probabilities, 1)
        return form._replace(probabilities=probabilities, mean=form.maps.mean(probabilities))

    def tangent(self, point: Array, change: Change, exists: Array) -> Array:
        """Keep the gradient at zero in the unknowns that are off their bound."""

        def blocks(form: Scenarios) -> list[Block]:
            return _guarded(type(self)(self.freeze(form, exists))._blocks_near(point), exists)

        shift = change.of(lambda form: total(block.gradient(point) for block in blocks(form)))
        hessian = total(block.hessian(point, True) for block in blocks(self.form))
        free = (point > 0) & exists
        right = jnp.where(free, -shift, 0)
        if self.form.is_sparse:
            return jnp.where(free, solve_differentiably(_free_block, (hessian, free), right), 0)
        return jnp.where(free, solve_submatrix(hessian, free, right), 0)

    def smoothed_tangent(
        self, point: Array, change: Change, exists: Array, smoothing: Array
    ) -> tuple[Array, Array]:
        if self.form.is_sparse:
            return super().smoothed_tangent(point, change, exists, smoothing)
        maps, x = lax.stop_gradient((self.form.maps, point))
        is_common = (forbidden(x[None], maps(x)) <= data_tolerance(x.dtype) * maps.terms(x)).all()
        conditions = _Conditions(self._replace(factors=None), is_common, exists)
        change_in_them = Change(conditions, [*change.leaves, None, None])
        return _ConditionsRule(conditions).smoothed_tangent(
            point, change_in_them, exists, smoothing
        )

    def _blocks_near(self, x: Array) -> tuple[Block, ...]:
        """The blocks as derivatives see them: smooth near x, on one side of each kink."""

        def without_idle_rows(block: Block) -> Block:
            f, doubt = _rows_at(block.maps, x)
            return block._replace(
                weights=jnp.where((x == 0)[None] & (f >= -doubt), 0, block.weights)
            )

        return tuple(map(without_idle_rows, self.form.blocks()))


class CompromiseRule(ScenariosRule):
    def _blocks_near(self, x: Array) -> tuple[Block, ...]:
        # Rows at zero are on their kink. They count only where the mean does not determine x.
        (gap, short), (f, doubt) = super()._blocks_near(x), _rows_at(self.form.maps, x)
        faint = epsilon(x.dtype) ** 0.5 / len(self.form.probabilities)
        tied = (x > 0)[None] & (f <= doubt)
        weights = jnp.where(f >= -doubt, faint * tied.astype(x.dtype), 1)
        return gap, short._replace(weights=weights, residuals=Partial(_whole_row))


class ResidualRule(ScenariosRule):
    @staticmethod
    def freeze(form: Any, exists: Array) -> Any:
        ncp = differentiable_only_if(exists, form.ncp)
        return ScenariosRule.freeze(form, exists)._replace(ncp=ncp)


class _Conditions(Box):
    """What is complementary to x: the mean f at a common solution, and elsewhere the gradient."""

    lower = upper = None
    rule: ScenariosRule
    is_common: Array
    exists: Array

    def __init__(self, rule: ScenariosRule, is_common: Array, exists: Array) -> None:
        self._assign(rule=rule, is_common=is_common, exists=exists)

    @property
    def zeros(self) -> Array:
        return self.rule.form.starting_point(None)

    def evaluate(self, point: Array) -> Array:
        form = self.rule.freeze(self.rule.form, self.exists)
        blocks = _guarded(form.blocks(), self.exists)
        gradient = total(block.gradient(point) for block in blocks)
        return jnp.where(self.is_common, form.mean(point)[0], gradient)

    def jacobian(self, z: Array) -> Array:
        form = self.rule.freeze(self.rule.form, self.exists)
        blocks = _guarded(form.blocks(), self.exists)
        hessian = total(block.hessian(z, True) for block in blocks)
        return jnp.where(self.is_common, form.mean.M, hessian)


class _ConditionsRule(BoxRule):
    freeze = staticmethod(unguarded)


def _free_block(data: tuple[SparseHessian, Array]) -> Scaled:
    block = derived.Block(*data)
    sizes = jnp.abs(block.diagonal())
    return Scaled(block, jnp.where(sizes > 0, sizes, 1))


def _whole_row(x: Array, f: Array) -> list[Array]:
    return [f]


def _guarded(blocks: tuple[Block, ...], exists: Array) -> list[Block]:
    return [block._replace(live=exists) for block in blocks]


def _rows_at(maps: Maps, x: Array) -> tuple[Array, Array]:
    """f, and how far from zero a row may be and yet count as zero."""
    maps, x = lax.stop_gradient((maps, x))
    return maps(x), relative_tolerance(x.dtype) * maps.terms(x)
