"""`report`: a solution row by row in the modeller's own names, and what is wrong with it."""

import textwrap
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxcp._analysis import model_errors
from jaxcp._analysis.bad_data import bad_bounds, bad_data, bad_parameters
from jaxcp._analysis.conflicts import conflicts
from jaxcp._analysis.instance import chosen_index, problem_at, solution_at
from jaxcp._analysis.listings import rows_of
from jaxcp._base.alignment import require_one_order
from jaxcp._base.inputs import shape_error
from jaxcp._base.labels import Labels, entry_names, import_pandas
from jaxcp._base.listing import COLUMNS, Block, Rows, column, row_name
from jaxcp._base.pytree import is_concrete
from jaxcp._base.solution import Solution
from jaxcp._base.status import Status
from jaxcp._problems.base import Problem
from jaxcp._problems.mcp import MCP

_MOST_UNKNOWNS, _MOST_CONDITIONS, _WIDTH = 20, 10, 100


def report(problem: Problem, solution: Solution, index: Any = None) -> "Listing":
    """List each unknown by name, and after a failure point at the entries and rows at fault.

    Print the result, or call its `to_pandas()`. Names come from the keys of `z` and from the labels
    of pandas objects among the data, the bounds and the start.

    Args:
        problem: What was solved. For a batch, either the whole of it or the one instance.
        solution: What `solve` or `sweep` returned.
        index: The instance of a batch. None takes the first that failed.
    """
    for name, value, kind in ("problem", problem, Problem), ("solution", solution, Solution):
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be a {kind.__name__}, but got {type(value).__name__}")
    if not is_concrete((problem, solution)):
        raise TypeError(
            "report needs values, which are not known inside jit, vmap or grad. Return the "
            "Solution and ask outside."
        )
    solved_with = solution._notes.get("labels", {})
    require_one_order(problem._labels | {f"the solution's {k}": x for k, x in solved_with.items()})
    labels = solved_with | problem._labels
    place = chosen_index(solution, index)
    one = solution_at(solution, place)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the solve has given them
        problem = problem_at(problem, place, one.z)
        _require_match(problem, one)
        rows = rows_of(problem, one, labels)
        findings = tuple(_findings(problem, one, rows, labels))
    headline = one._headline()
    if place:
        solved = f"{np.sum(solution.success):,} of {solution.status.size:,} SOLVED"
        headline += f", instance {place[0] if len(place) == 1 else place} of a batch with {solved}"
    status = Status(int(one.status))
    if status != Status.SOLVED and not findings:
        headline = textwrap.fill(f"{headline}: {one._advise(status)}", _WIDTH)
    return Listing(status, headline, findings, rows)


def _require_match(problem: Problem, solution: Solution) -> None:
    if hasattr(problem, "M"):
        shape, size = np.shape(jax.tree.leaves(solution.z)[0]), problem.M.shape[-1]
        if shape != (size,):
            raise shape_error("the solution's z", shape, f"this problem's ({size},)")


def _findings(problem: Problem, solution: Solution, rows: Rows, labels: Labels) -> Iterator[str]:
    yield from rows.findings
    if solution.status == Status.INFEASIBLE:
        yield from conflicts(problem, rows, solution.certificate)
    if isinstance(problem, MCP):
        yield from list(bad_bounds(rows.unknowns)) or _probed(problem, solution, rows, labels)
    elif solution.status == Status.INVALID_INPUT:
        yield from bad_data(problem, rows.unknowns, labels)


def _probed(problem: MCP, solution: Solution, rows: Rows, labels: Labels) -> Iterator[str]:
    function = problem._box(solution.z).function
    probe = model_errors.Probe(function, solution._notes.get("start"), rows.unknowns)
    if solution.status == Status.SOLVED:
        yield from model_errors.empty_rows(probe)
        yield from model_errors.uncleared_markets(probe)
        return
    if not np.isfinite(solution.residual) or solution.status == Status.INVALID_INPUT:
        yield from bad_parameters(problem, labels)
    yield from model_errors.undefined_rows(probe)
    if solution.status != Status.INVALID_INPUT:
        yield from model_errors.likely_causes(probe)


class Listing:
    """What `report` returns. It prints the status, the findings and the worst rows.

    Attributes:
        status: A member of `Status`.
        findings: A sentence for each fault that was found.
    """

    def __init__(
        self, status: Status, headline: str, findings: tuple[str, ...], rows: Rows
    ) -> None:
        self.status, self.findings, self._headline = status, findings, headline
        self._unknowns, self._conditions = rows.unknowns, rows.conditions

    def to_pandas(self, name: str | None = None) -> Any:
        """A DataFrame with the columns lower, level, upper, marginal and violation.

        Args:
            name: One array of unknowns or of conditions, such as "price" or "A", to be indexed by
                its own labels. None gives every unknown, indexed by names such as "price[Oslo]".
        """
        pandas = import_pandas()
        if name is None:
            blocks = self._unknowns
            index = [text for each in blocks for text in entry_names(each.name, each.axes)]
        else:
            named = {each.name: each for each in (*self._conditions, *self._unknowns)}
            if name not in named:
                raise KeyError(f"the report has no {name!r}, but {', '.join(map(repr, named))}")
            blocks, axes = [named[name]], named[name].axes
            index = pandas.MultiIndex.from_product(axes) if len(axes) > 1 else (*axes, [name])[0]
        return pandas.DataFrame({each: column(blocks, each) for each in _columns(blocks)}, index)

    def __repr__(self) -> str:
        lines = [self._headline]
        for finding in self.findings:
            lines += textwrap.wrap(
                finding, _WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
            )
        # Levels computed from invalid data would only distract from the entry at fault.
        if self.status != Status.INVALID_INPUT or not self.findings:
            lines += self._table("unknown", self._unknowns, _MOST_UNKNOWNS)
            lines += self._table("condition", self._conditions, _MOST_CONDITIONS)
        return "\n".join(lines)

    def _table(self, title: str, blocks: Sequence[Block], most: int) -> list[str]:
        count = sum(each.level.size for each in blocks)
        if not count:
            return []
        columns = {each: column(blocks, each) for each in _columns(blocks)}
        order = np.arange(count)
        if self.status != Status.SOLVED:
            order = np.argsort(
                -np.nan_to_num(columns["violation"], nan=np.inf, posinf=np.inf), kind="stable"
            )
        cells = [[title, *columns]]
        for k in order[:most]:
            texts = (x[k] if name == "state" else f"{x[k]:.5g}" for name, x in columns.items())
            cells.append([row_name(blocks, k), *texts])
        first, *widths = (max(map(len, each)) for each in zip(*cells, strict=True))
        lines = [
            "  ".join([name.ljust(first), *map(str.rjust, numbers, widths)])
            for name, *numbers in cells
        ]
        more = [f"... and {count - most:,} more"] if count > most else []
        return ["", *lines, *more]


def _columns(blocks: Sequence[Block]) -> tuple[str, ...]:
    return (*COLUMNS, "state") if all(each.state is not None for each in blocks) else COLUMNS
