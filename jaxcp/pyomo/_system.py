"""Pair each condition and equation with an unknown, which makes the model a box problem.

A condition takes a variable that is one of its sides. If there is none left, an auxiliary unknown
and an equation stand for one side. The equations take the remaining variables.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from pyomo.core import Var, value
from scipy.sparse.csgraph import maximum_bipartite_matching, min_weight_full_bipartite_matching

from jaxcp.pyomo._conditions import Condition, Equation, Side, statements
from jaxcp.pyomo._expressions import Reader, Variables, as_sum
from jaxcp.pyomo._graph import Sum

_ZERO = Sum([], [], 0.0)
_ROUNDING = 1e-8


class Row(NamedTuple):
    """An unknown's function, and the bounds that a condition adds to the variable's own."""

    component: Any
    function: Sum
    lower: Any = None
    upper: Any = None


class System:
    """The unknowns are the entries of `variables`, and then the auxiliary ones.

    Attributes:
        rows: By the position of their unknowns. A variable without one is held at its value.
        definitions: For each auxiliary unknown, its start as a function of the variables.
    """

    def __init__(self, variables: Variables, conditions: list[Condition]) -> None:
        self.variables, self.reader = variables, Reader(variables)
        self.rows: dict[int, Row] = {}
        self.definitions: list[Sum] = []
        self._equations: list[tuple[Equation, Sum]] = []
        self._implied: dict[int, list[Side]] = {}
        self._unpaired: list[tuple[Condition, int, Sum, Sum]] = []
        for condition, k in zip(conditions, _chosen_sides(conditions, variables), strict=True):
            self._add_condition(condition, k)

    def _add_condition(self, condition: Condition, k: int | None) -> None:
        component, sides = condition
        # At a further bound of its variable, a condition does not enforce its other side.
        is_relaxed = (
            k is not None and sides[1 - k].variable is not None and _has_further_bounds(sides[k])
        )
        for side in [sides[k or 0]] if is_relaxed else sides:
            if side.variable is not None:
                self._implied.setdefault(id(side.variable), []).append(side)
        if k is None:
            k = int(sides[0].lower is None and sides[0].upper is None)
            body, row = (self.reader.read(x, component) for x in (sides[k].body, condition.row(k)))
            self._unpaired.append((condition, k, body, row))
        else:
            self.reader.unknown(position := self.variables.position(sides[k].variable))
            function = self.reader.read(condition.row(k), component)
            self.rows[position] = Row(component, function, sides[k].lower, sides[k].upper)

    def add_equation(self, equation: Equation) -> None:
        function = self.reader.read(equation.terms, equation.component)
        if self.reader.graph.has_unknowns(function):
            self._equations.append((equation, function))
            return
        terms = [weight * value(e) for weight, e in equation.terms]
        if abs(sum(terms)) > _ROUNDING * max(1, *map(abs, terms)):
            raise ValueError(f"{equation.component.name} does not hold, and has no free variable")

    def excess(self) -> int:
        """How many more conditions and equations there are than variables."""
        return len(self._equations) + len(self._unpaired) - len(self._remaining())

    def _remaining(self) -> list[int]:
        return sorted(self.reader.used.keys() - self.rows.keys())

    def complete(self, dropped: Iterable[Condition]) -> None:
        """Give a square system's equations their unknowns, and fixed variables their rows."""
        remaining = self._remaining()
        fixed = [(each, _fixed_side(each)) for each in dropped]
        reported = [(x, k, self.reader.read(x.row(k), x.component)) for x, k in fixed]
        for condition, k, function in reported:
            lower, _, upper, variable = condition.sides[k]
            row = Row(condition.component, function, lower, upper)
            self.rows[self.variables.position(variable)] = row

        for condition, k, body, function in self._unpaired:
            side = condition.sides[k]
            node = self._auxiliary(Row(condition.component, function, side.lower, side.upper), body)
            difference = Sum([*body.nodes, node], [*body.weights, -1.0], body.constant)
            self._equations.append((Equation(condition.component, [], side.variable), difference))
        for (equation, function), position in zip(
            self._equations, self._matching(remaining), strict=True
        ):
            if any(x is not None for x in self._own_bounds(position)):
                # A row need not be zero at a bound, so a free unknown takes the equation.
                function = as_sum(self._auxiliary(Row(equation.component, function), _ZERO))
            self.rows[position] = Row(equation.component, function)

    def _auxiliary(self, row: Row, start: Sum) -> int:
        position = self.size
        self.rows[position] = row
        self.definitions.append(start)
        return self.reader.unknown(position)

    @property
    def size(self) -> int:
        return len(self.variables.members) + len(self.definitions)

    def _matching(self, remaining: list[int]) -> list[int]:
        """Any would be correct, but sparse factors are smallest with a full diagonal."""
        if len(remaining) < 2:
            return remaining
        rows, columns = self._pattern([x for _, x in self._equations], remaining).nonzero()
        costs = {(k, k): 6 for k in range(len(remaining))}
        pairs = zip(rows.tolist(), columns.tolist(), strict=True)
        costs |= {(i, j): 2 if i == j else 3 for i, j in pairs}
        places = {id(self.variables.members[x]): j for j, x in enumerate(remaining)}
        hints = ((i, places.get(id(x.variable))) for i, (x, _) in enumerate(self._equations))
        costs |= {(i, j): 1 for i, j in hints if j is not None}
        return [remaining[j] for j in _cheapest(costs, len(remaining), len(remaining))]

    def _pattern(self, functions: Sequence[Sum], columns: list[int]) -> sp.csr_array:
        return self.reader.graph.program(functions).pattern(self.size)[:, columns]

    def _own_bounds(self, position: int) -> tuple[Any, Any]:
        """A variable's bounds, without those that a condition of another unknown enforces."""
        variable = self.variables.members[position]
        return _beyond(variable, self._implied.get(id(variable), []))

    def bounds(self) -> tuple[list[Sum], list[Sum]]:
        lower, upper, members = [], [], self.variables.members
        for position in range(self.size):
            row = self.rows.get(position)
            variable = members[position] if position < len(members) else None
            if variable is not None and (row is None or variable.fixed):
                lower.append(Sum([], [], float(variable.value or 0)))
                upper.append(lower[-1])
                continue
            assert row is not None
            own = (None, None) if variable is None else self._own_bounds(position)
            lower.append(self._tightest("maximum", -math.inf, row, row.lower, own[0]))
            upper.append(self._tightest("minimum", math.inf, row, row.upper, own[1]))
        return lower, upper

    def _tightest(self, operation: str, default: float, row: Row, *bounds: Any) -> Sum:
        given = [self.reader.read([(1.0, x)], row.component) for x in bounds if x is not None]
        if len(given) < 2:
            return given[0] if given else Sum([], [], default)
        return as_sum(self.reader.graph.apply(operation, *map(self.reader.graph.add, given)))

    def not_square(self) -> ValueError:
        """Names what a largest matching of rows with the variables that they hold leaves over."""
        remaining, excess = self._remaining(), self.excess()
        rows = [(x.component, function) for x, function in self._equations]
        rows += [
            (x.component, Sum(a.nodes + b.nodes, a.weights + b.weights, 0.0))
            for x, _, a, b in self._unpaired
        ]
        pattern = sp.csr_array(self._pattern([function for _, function in rows], remaining))
        partners = maximum_bipartite_matching(pattern, "column" if excess > 0 else "row")
        left = np.flatnonzero(partners < 0).tolist()
        members = [rows[k][0] if excess > 0 else self.variables.members[remaining[k]] for k in left]
        names = ", ".join(each.name for each in members[:8]) + (", ..." if len(left) > 8 else "")
        count, lacking = len(self.reader.used), "variable" if excess > 0 else "equation"
        return ValueError(
            f"the model is not square: it has {count + excess} conditions and equations for "
            f"{count} variables that are not fixed. No {lacking} is left for {names}."
        )


def square_system(model: Any) -> System:
    """Where a fixed variable leaves one condition too many, its own is dropped."""
    conditions, equations = statements(model)
    variables = Variables(x for x in model.component_objects(Var) if not x.is_reference())
    fixed = [k for k, each in enumerate(conditions) if _fixed_side(each) is not None]
    sides = _chosen_sides(conditions, variables) if fixed else []
    attempts = []
    for dropped in dict.fromkeys([(), tuple(k for k in fixed if sides[k] is None), tuple(fixed)]):
        kept = sorted(set(range(len(conditions))).difference(dropped))
        system = System(variables, [conditions[k] for k in kept])
        for equation in equations:
            system.add_equation(equation)
        for variable in map(variables.members.__getitem__, system.reader.used):
            if not variable.is_continuous():
                raise ValueError(
                    f"{variable.name} is an integer variable, but jaxcp solves for continuous "
                    "ones only. Fix it, or change its domain."
                )
        if system.excess() == 0:
            system.complete(conditions[k] for k in dropped)
            return system
        attempts.append(system)
    raise min(attempts, key=lambda each: abs(each.excess())).not_square()


def _fixed_side(condition: Condition) -> Any:
    return next(
        (k for k, x in enumerate(condition.sides) if _is_bounded_variable(x) and x.variable.fixed),
        None,
    )


def _is_bounded_variable(side: Side) -> bool:
    return side.variable is not None and not (side.lower is None and side.upper is None)


def _chosen_sides(conditions: list[Condition], variables: Variables) -> list[int | None]:
    """For as many conditions as possible, a side that is a variable which no other has taken."""
    count, sides, costs = len(conditions), {}, {}
    for i, condition in enumerate(conditions):
        costs[i, i] = 4 * count  # that of an auxiliary unknown
        candidates = [
            (k, x)
            for k, x in enumerate(condition.sides)
            if _is_bounded_variable(x) and not x.variable.fixed
        ]
        for k, side in candidates:
            edge = i, count + variables.position(side.variable)
            # Of two, take one that has further bounds, or else the second, as Pyomo does.
            is_plain = len(candidates) == 1 or not _has_further_bounds(side)
            sides[edge], costs[edge] = k, 3 - k if is_plain else 1
    columns = _cheapest(costs, count, count + len(variables.members))
    return [sides.get(edge) for edge in enumerate(columns)]


def _has_further_bounds(side: Side) -> bool:
    return any(bound is not None for bound in _beyond(side.variable, [side]))


def _beyond(variable: Any, sides: list[Side]) -> tuple[Any, Any]:
    """The variable's bounds, with None for those that are infinite or that a side implies."""

    def kept(own: Any, sign: int, others: list[Any]) -> Any:
        if type(own) not in (int, float):
            return own
        limits = [-math.inf, *(sign * x for x in others if type(x) in (int, float))]
        return own if sign * own > max(limits) else None

    return (
        kept(variable.lower, 1, [side.lower for side in sides]),
        kept(variable.upper, -1, [side.upper for side in sides]),
    )


def _cheapest(costs: dict[tuple[int, int], int], *shape: int) -> list[int]:
    """The column of each row, in a matching of least cost."""
    if not costs:
        return []
    rows, columns = np.array(list(costs), np.int32).T
    matrix = sp.csr_array((np.array(list(costs.values()), float), (rows, columns)), shape)
    return min_weight_full_bipartite_matching(matrix)[1].tolist()
