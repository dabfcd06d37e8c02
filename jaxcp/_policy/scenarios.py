"""The default methods for stochastic problems."""

from typing import Any

from jax import Array

from jaxcp._engine.instance import Task
from jaxcp._engine.stages import Plan, run_stages
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.large import OperatorBox
from jaxcp._forms.maps import Maps
from jaxcp._forms.scenarios import Common, Compromise, Scenarios
from jaxcp._forms.sparse_maps import SparseMaps
from jaxcp._methods.base import Attempt, Solver
from jaxcp._methods.least_squares.expected_start import FromExpectedValue
from jaxcp._methods.least_squares.feasible import FeasibleLevenbergMarquardt
from jaxcp._methods.least_squares.scenario_newton import ScenarioNewton
from jaxcp._methods.least_squares.shortfall import LeastShortfall
from jaxcp._policy.dense import affine_stages
from jaxcp._policy.large import large_stages
from jaxcp._xla.stack import Stack
from jaxcp._xla.target import on_cpu

_LARGEST_TO_PIVOT = 64


def scenario_stages(form: Scenarios, warm: bool) -> tuple[Solver, ...]:
    descent = FromExpectedValue(FeasibleLevenbergMarquardt(), _solve_mean)
    proof = (LeastShortfall(FeasibleLevenbergMarquardt()),) if isinstance(form, Common) else ()
    if isinstance(form, Compromise) and form.mean.q.shape[1] <= _LARGEST_TO_PIVOT and on_cpu():
        return ScenarioNewton(), descent, *proof
    return descent, *proof


def _solve_mean(mean: Maps, clock: Array | None) -> Attempt:
    box = (OperatorBox if isinstance(mean, SparseMaps) else AffineBox)(mean.M, mean.q[0])
    return run_stages(Plan(_lcp_stages, None, None), Stack(Task(box, None, None, clock), ()))


def _lcp_stages(box: Any) -> tuple[Solver, ...]:
    return (large_stages if isinstance(box, OperatorBox) else affine_stages)(box, False)
