"""The solver that `SolverFactory("jaxcp")` returns."""

import logging
import time
from typing import Any

import jax
import numpy as np
from pyomo.core import value
from pyomo.opt import Solution as PyomoSolution
from pyomo.opt import SolverFactory, SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.base.solvers import OptSolver

from jaxcp._base.solution import Solution
from jaxcp._base.status import Status
from jaxcp._solve import solve
from jaxcp.pyomo._convert import ConvertedModel

_logger = logging.getLogger("pyomo.solvers")

_ROUNDING = 1e-8
_INHERITED = 1e3  # a numeraire's row collects the errors of all the others
_OPTIONS = {name: name for name in ("solver", "tol", "max_steps", "time_limit")} | {
    "convergence_tolerance": "tol",
    "major_iteration_limit": "max_steps",
}
_ABOUT_FILES = {"keepfiles", "symbolic_solver_labels", "logfile", "report_timing", "warmstart"}
_TERMINATION = {
    Status.SOLVED: TerminationCondition.optimal,
    Status.INFEASIBLE: TerminationCondition.infeasible,
    Status.STATIONARY: TerminationCondition.noSolution,
    Status.STALLED: TerminationCondition.noSolution,
    Status.MAX_STEPS: TerminationCondition.maxIterations,
    Status.INVALID_INPUT: TerminationCondition.invalidProblem,
}


@SolverFactory.register("jaxcp", doc="Mixed complementarity problems, in JAX")
class JaxcpSolver(OptSolver):
    """Solves a square `pyomo.mpec` model in float64, whatever JAX's own setting."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords | {"type": "jaxcp"})

    def warm_start_capable(self) -> bool:
        return True

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        timelimit: float | None = None,
        load_solutions: bool = True,
        options: dict[str, Any] | None = None,
        options_string: str = "",
        **others: Any,
    ) -> SolverResults:
        """Solve from the variables' values, and write the best point found back into them.

        Args:
            model: As for `convert`.
            tee: Whether to print a line for each method, and the outcome.
            timelimit: Seconds, including conversion and compilation.
            load_solutions: If False, the point is left for `model.solutions.load_from(results)`.
            options: `tol`, `max_steps`, `time_limit` and `solver`, as for `jaxcp.solve`. PATH's
                `convergence_tolerance` and `major_iteration_limit` stand for the first two.
            options_string: The same, as in "tol=1e-8 max_steps=50".
            others: Pyomo's keywords about files, such as `keepfiles`, are ignored.
        """
        began = time.perf_counter()
        for name in others.keys() - _ABOUT_FILES:
            raise TypeError(f"solve got the unknown keyword {name!r}")
        given = {**self.options, **(options or {}), **self._options_string_to_dict(options_string)}
        for name in given.keys() - _OPTIONS.keys():
            raise ValueError(f"jaxcp has no option {name!r}, but {', '.join(_OPTIONS)}")
        settings = {_OPTIONS[name]: x for name, x in given.items()}
        limit = settings.pop("time_limit", None) if timelimit is None else timelimit

        with jax.enable_x64(True):
            converted = ConvertedModel(model)
            if limit is not None:
                spent = time.perf_counter() - began
                settings["time_limit"] = limit - spent if limit > spent else min(limit, 0)
            problem = converted._problem({})
            solution = jax.device_get(solve(problem, z0=converted.z0, verbose=tee, **settings))
        seconds = time.perf_counter() - began

        status, results = Status(int(solution.status)), SolverResults()
        termination = _TERMINATION[status]
        if status == Status.MAX_STEPS and limit is not None and seconds >= limit:
            termination = TerminationCondition.maxTimeLimit
        remark = _remark(converted, problem, solution)
        results.problem.name = model.name
        results.problem.number_of_variables = converted._system.size
        results.solver.name, results.solver.time = "jaxcp", seconds
        results.solver.status = SolverStatus.ok if solution.success else SolverStatus.warning
        results.solver.termination_condition = termination
        results.solver.message = f"{solution._headline()}. {remark}".strip()
        if tee:
            print(results.solver.message)
        elif remark:
            _logger.warning(results.solver.message)
        if status != Status.INVALID_INPUT and load_solutions:
            converted.load(solution)
        elif status != Status.INVALID_INPUT:
            stored = PyomoSolution()
            stored._cuid = False
            for variable, level in converted._levels(solution):
                stored.variable[variable.name] = {"Value": level}
            results.solution.insert(stored)
        return results


def _remark(converted: ConvertedModel, problem: Any, solution: Solution) -> str:
    """After a failure the worst row; after a success, a condition that was relaxed or dropped."""
    system, join = converted._system, converted._f.join
    z, f, lower, upper = (
        join(x, np) for x in (solution.z, solution.f, problem.lower, problem.upper)
    )
    if (crossed := lower > upper).any():
        row = system.rows[int(crossed.argmax())]
        return f"The variable of {row.component.name} has a lower bound above its upper bound."
    if not solution.success:
        with np.errstate(invalid="ignore"):
            violation = np.where(lower < upper, np.abs(np.clip(f, z - upper, z - lower)), -1)
        worst = system.rows.get(int(violation.argmax()))
        fault = "cannot be evaluated" if np.isnan(violation).any() else "is violated most"
        return "" if worst is None else f"{worst.component.name} {fault}."
    slack = max(_INHERITED * solution.residual, _ROUNDING)
    for k in np.flatnonzero(np.abs(f) > slack).tolist():
        row = system.rows[k]
        stated = row.lower if f[k] > 0 else row.upper
        is_held = stated is not None and abs(value(stated) - z[k]) <= slack
        if k < len(system.variables.members) and not (is_held or row.lower is row.upper is None):
            variable = system.variables.members[k]
            where = "is fixed" if variable.fixed else "is at a bound of its own"
            return f"{variable.name} {where}, and {row.component.name} does not hold as written."
    return ""
