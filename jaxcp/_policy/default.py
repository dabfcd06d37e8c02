"""The table from each kind of form to its default methods."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import Form
from jaxcp._forms.block_form import BlockForm
from jaxcp._forms.contact import Contact
from jaxcp._forms.large import LargeBox
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._forms.pairs import Pairs
from jaxcp._forms.piecewise import Piecewise
from jaxcp._forms.scenarios import Scenarios
from jaxcp._methods.base import Solver
from jaxcp._methods.newton.contact import ContactNewton
from jaxcp._policy.dense import affine_stages, nonlinear_stages
from jaxcp._policy.large import large_stages, named_stages
from jaxcp._policy.pairs import pairs_stages
from jaxcp._policy.piecewise import piecewise_stages
from jaxcp._policy.scenarios import scenario_stages

_POLICIES: dict[type, Callable[[Any, bool], tuple[Solver, ...]]] = {
    AffineBox: affine_stages,
    NonlinearBox: nonlinear_stages,
    LargeBox: large_stages,
    Pairs: pairs_stages,
    BlockForm: pairs_stages,
    Piecewise: piecewise_stages,
    Scenarios: scenario_stages,
    Contact: lambda form, warm: (ContactNewton(),),
}


@dataclasses.dataclass(frozen=True)
class Policy:
    """The named solver, or else the default methods; `warm` says whether the user gave a start."""

    solver: Solver | None
    warm: bool

    def __call__(self, form: Form) -> tuple[Solver, ...]:
        if self.solver is not None:
            return named_stages(self.solver, form)
        policy = next(_POLICIES[kind] for kind in type(form).__mro__ if kind in _POLICIES)
        return policy(form, self.warm)
