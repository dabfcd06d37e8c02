"""The default methods for stochastic problems."""

from jaxcp._forms.scenarios import Scenarios
from jaxcp._methods.base import Solver
from jaxcp._methods.least_squares.feasible import FeasibleLevenbergMarquardt


def scenario_stages(form: Scenarios, warm: bool) -> tuple[Solver, ...]:
    return (FeasibleLevenbergMarquardt(),)
