"""The table from each kind of form to its default methods."""

from collections.abc import Callable
from typing import Any

from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import Form
from jaxcp._forms.large import LargeBox
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._forms.pairs import Pairs
from jaxcp._forms.piecewise import Piecewise
from jaxcp._forms.scenarios import Scenarios
from jaxcp._forms.stated import Stated
from jaxcp._methods.base import Solver
from jaxcp._policy.dense import affine_stages, nonlinear_stages
from jaxcp._policy.large import large_stages
from jaxcp._policy.pairs import pairs_stages
from jaxcp._policy.piecewise import piecewise_stages
from jaxcp._policy.scenarios import scenario_stages

_POLICIES: dict[type, Callable[[Any, bool], tuple[Solver, ...]]] = {
    AffineBox: affine_stages,
    NonlinearBox: nonlinear_stages,
    LargeBox: large_stages,
    Pairs: pairs_stages,
    Stated: pairs_stages,
    Piecewise: piecewise_stages,
    Scenarios: scenario_stages,
}


def default_stages(form: Form, warm: bool) -> tuple[Solver, ...]:
    """The solvers to try in turn; `warm` says whether the user gave a start."""
    return next(_POLICIES[kind] for kind in type(form).__mro__ if kind in _POLICIES)(form, warm)
