"""Apply a dense method to a sparse problem."""

import dataclasses

import jax
from jax import Array

from jaxcp._forms.large import OperatorBox
from jaxcp._methods.base import Attempt, Limits, Solver


@dataclasses.dataclass(frozen=True)
class Densified(Solver):
    """A dense method as a later stage for a sparse problem."""

    method: Solver

    _accepts = (OperatorBox,)

    @property
    def _resumes(self) -> bool:  # type: ignore[override]
        return self.method._resumes

    def _step_cap(self, form: OperatorBox) -> int:
        return self.method._step_cap(jax.eval_shape(OperatorBox.densified, form))

    def _run(
        self, form: OperatorBox, start: Array, limits: Limits, before: Attempt | None
    ) -> Attempt:
        return self.method._run(form.densified(), start, limits, before)
