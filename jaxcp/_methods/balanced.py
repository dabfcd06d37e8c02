"""The base of the dense affine methods that work in balanced units."""

from typing import Any

from jax import Array

from jaxcp._forms.affine import AffineBox, Balanced
from jaxcp._methods.base import IterativeSolver
from jaxcp._verdict.affine import check_balanced
from jaxcp._verdict.check import Check


class BalancedSolver(IterativeSolver):
    """Steps see a `Balanced` problem, and `state.point` is in its units."""

    _accepts = (AffineBox,)

    def _setup(self, form: AffineBox, start: Array) -> Balanced:
        return Balanced(form)

    def _observe(
        self, form: AffineBox, setup: Balanced, state: Any, tol: Array | None
    ) -> tuple[Array, Check]:
        return check_balanced(setup, form, state.point, tol)
