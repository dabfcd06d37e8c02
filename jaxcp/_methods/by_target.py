"""A stage that is one method on a CPU and another on an accelerator."""

import dataclasses
from typing import Any

from jax import Array

from jaxcp._base.target import on_cpu
from jaxcp._methods.base import Attempt, Limits, Solver


@dataclasses.dataclass(frozen=True)
class ByTarget(Solver):
    cpu: Solver
    accelerator: Solver

    @property
    def _chosen(self) -> Solver:
        return self.cpu if on_cpu() else self.accelerator

    def _run(self, form: Any, start: Array, limits: Limits, before: Attempt | None) -> Attempt:
        return self._chosen._run(form, start, limits, before)

    def _step_cap(self, form: Any) -> int:
        # It sets the length of the history, which must not depend on the target.
        return max(self.cpu._step_cap(form), self.accelerator._step_cap(form))

    def _lanes(self, form: Any) -> int:
        return self._chosen._lanes(form)

    def _is_native(self, form: Any) -> bool:
        return self._chosen._is_native(form)
