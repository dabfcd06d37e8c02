"""The base of the methods for large problems that have no estimate of their own error."""

from typing import Any

from jax import Array

from jaxcp._methods.base import IterativeSolver
from jaxcp._verdict.check import Check
from jaxcp._verdict.estimated import EstimatedForm, check_provisionally


class ApproachingSolver(IterativeSolver):
    """It stops once the residual is tiny. The default tolerance also needs a Newton correction,
    which the policy leaves to a Newton stage or to `Confirmed`."""

    def _observe(
        self, form: EstimatedForm, setup: Any, state: Any, tol: Array | None
    ) -> tuple[Array, Check]:
        return state.point, check_provisionally(form, state.point, tol)
