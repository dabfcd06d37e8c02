"""Read Pyomo's expressions into a graph. Fixed variables and immutable data become constants."""

import contextlib
import math
import numbers
from collections.abc import Iterable
from typing import Any

from pyomo.core import Param, value
from pyomo.core import expr as pyomo

from jaxcp.pyomo._graph import UNKNOWNS, Graph, Operand, Sum

Terms = list[tuple[float, Any]]
"""A weighted sum of Pyomo expressions."""

_SHORT = 16  # a longer sum is computed once, wherever it is used
_FUNCTIONS = frozenset(
    [
        "abs",
        "acos",
        "acosh",
        "asin",
        "asinh",
        "atan",
        "atanh",
        "ceil",
        "cos",
        "cosh",
        "exp",
        "floor",
        "log",
        "log10",
        "sin",
        "sinh",
        "sqrt",
        "tan",
        "tanh",
    ]
)
_OPERATORS = {
    pyomo.DivisionExpression: "divide",
    pyomo.PowExpression: "power",
    pyomo.Expr_ifExpression: "where",
    pyomo.EqualityExpression: "equal",
    pyomo.NotEqualExpression: "not_equal",
}
_ASSOCIATIVE = {
    pyomo.ProductExpression: "multiply",
    pyomo.numeric_expr.MaxExpression: "maximum",
    pyomo.numeric_expr.MinExpression: "minimum",
}


class Variables:
    """Whole `Var` components, laid end to end in index order."""

    def __init__(self, components: Iterable[Any]) -> None:
        self.components: list[Any] = []
        self.members: list[Any] = []
        self._positions: dict[int, int] = {}
        for component in components:
            self._add(component)

    def position(self, variable: Any) -> int:
        if id(variable) not in self._positions:  # it is declared outside the model's active blocks
            self._add(variable.parent_component())
        return self._positions[id(variable)]

    def _add(self, component: Any) -> None:
        members = list(component.values())
        self._positions.update((id(x), k) for k, x in enumerate(members, len(self.members)))
        self.components.append(component)
        self.members += members


class Reader:
    """Builds one graph from many expressions, and shares what they have in common.

    Attributes:
        used: The node of each variable that has been met and is not fixed, by its position.
        parameters: The mutable `Param` components that have been met, by name.
    """

    def __init__(self, variables: Variables) -> None:
        self.graph, self._variables = Graph(), variables
        self.used: dict[int, int] = {}
        self.parameters: dict[str, Any] = {}
        self._places: dict[int, tuple[str, int]] = {}
        # Each entry keeps its expression alive, so that no other gets its id.
        self._known: dict[int, tuple[Any, Sum]] = {}

    def read(self, terms: Terms, component: Any) -> Sum:
        """Errors name the component."""
        try:
            with contextlib.suppress(RecursionError):
                return self._sum(terms)
            # Such as a stock that is defined by the one before: read it from the inside out.
            for e in _post_order([e for _, e in terms]):
                self._shared(e, _linear_parts(e))
            return self._sum(terms)
        except (TypeError, ValueError, RecursionError) as error:
            raise ValueError(f"{component.name} cannot be converted: {error}") from None

    def _sum(self, terms: Terms) -> Sum:
        nodes: list[int] = []
        weights: list[float] = []
        constant, pending = 0.0, terms[::-1]
        while pending:
            weight, e = pending.pop()
            if (number := constant_value(e)) is not None:
                constant += weight * number
            elif e.is_variable_type():
                nodes.append(self.unknown(self._variables.position(e)))
                weights.append(weight)
            elif (parts := _linear_parts(e)) is not None and len(parts) <= _SHORT:
                pending += [(weight * w, part) for w, part in reversed(parts) if w]
            else:
                known = self._shared(e, parts)
                nodes += known.nodes
                weights += [weight * w for w in known.weights]
                constant += weight * known.constant
        return Sum(nodes, weights, constant)

    def unknown(self, position: int) -> int:
        if position not in self.used:
            self.used[position] = self.graph.input(UNKNOWNS, position)
        return self.used[position]

    def _shared(self, e: Any, parts: Terms | None) -> Sum:
        if id(e) not in self._known:
            if e.is_named_expression_type():
                parts = [(1.0, e.expr)]
            terms = as_sum(self._nonlinear(e)) if parts is None else self._sum(parts)
            self._known[id(e)] = (
                e,
                as_sum(self.graph.add(terms)) if len(terms.nodes) > _SHORT else terms,
            )
        return self._known[id(e)][1]

    def _operand(self, e: Any) -> Operand:
        return self.graph.add(self._sum([(1.0, e)]))

    def _nonlinear(self, e: Any) -> Operand:
        apply = self.graph.apply
        if not e.is_expression_type():
            return self._parameter(e)
        for kind, operation in _ASSOCIATIVE.items():
            if isinstance(e, kind):
                operands = list(map(self._operand, _flattened(e, kind)))
                while len(operands) > 1:  # in pairs, so that a long product is not deep
                    pairs = zip(operands[::2], operands[1::2], strict=False)
                    operands = [apply(operation, *x) for x in pairs] + operands[
                        len(operands) & ~1 :
                    ]
                return operands[0]
        for kind, operation in _OPERATORS.items():
            if isinstance(e, kind):
                return apply(operation, *map(self._operand, e.args))
        if isinstance(e, pyomo.InequalityExpression):
            return self._compare(e.strict, *e.args)
        if isinstance(e, pyomo.RangedExpression):
            both = (self._compare(e.strict[k], *e.args[k : k + 2]) for k in (0, 1))
            return apply("multiply", *both)
        if isinstance(e, pyomo.UnaryFunctionExpression) and e.getname() in _FUNCTIONS:
            return apply(e.getname(), self._operand(e.arg(0)))
        raise ValueError(f"it uses the function {e.getname()}, which JAX cannot evaluate")

    def _compare(self, is_strict: bool, *sides: Any) -> int:
        return self.graph.apply("less" if is_strict else "less_equal", *map(self._operand, sides))

    def _parameter(self, e: Any) -> int:
        if id(e) not in self._places:
            component = e.parent_component()
            self.parameters[name := component.name] = component
            self._places.update((id(x), (name, k)) for k, x in enumerate(component.values()))
        if not isinstance(e(exception=False), numbers.Real):
            raise ValueError(f"the parameter {e.name} has no numeric value")
        return self.graph.input(*self._places[id(e)])


def as_sum(operand: Any) -> Sum:
    return Sum([], [], operand) if type(operand) is float else Sum([operand], [1.0], 0.0)


def constant_value(e: Any) -> float | None:
    """The value of a number, an immutable `Param`, a unit or a fixed variable, and else None."""
    if type(e) in (float, int):
        return float(e)
    if not hasattr(e, "is_expression_type"):
        if not isinstance(e, numbers.Real):
            raise TypeError(f"{e!r} is not a Pyomo expression")
        return float(e)
    if e.is_variable_type():
        if e.fixed and e.value is None:
            raise ValueError(f"{e.name} is fixed, but has no value")
        return float(e.value) if e.fixed else None
    if e.is_expression_type() or (getattr(e, "ctype", None) is Param and not e.is_constant()):
        return None
    return float(value(e))


def _linear_parts(e: Any) -> Terms | None:
    if isinstance(e, pyomo.SumExpression):
        return [(1.0, part) for part in e.args]
    if isinstance(e, pyomo.ProductExpression):
        for factor, other in e.args, e.args[::-1]:
            if (number := constant_value(factor)) is not None and math.isfinite(number):
                return [(number, other)]
    elif isinstance(e, pyomo.NegationExpression):
        return [(-1.0, e.arg(0))]
    elif isinstance(e, pyomo.DivisionExpression) and (number := constant_value(e.arg(1))):
        return [(1 / number, e.arg(0))]
    return None


def _post_order(roots: list[Any]) -> Iterable[Any]:
    """Each operation in the expressions once, after its operands."""
    pending, seen = [(e, False) for e in roots], set()
    while pending:
        e, is_ready = pending.pop()
        if is_ready:
            yield e
        elif id(e) not in seen and hasattr(e, "is_expression_type") and e.is_expression_type():
            seen.add(id(e))
            pending += [(e, True), *((operand, False) for operand in e.args)]


def _flattened(e: Any, kind: Any) -> Iterable[Any]:
    pending = [e]
    while pending:
        part = pending.pop()
        if isinstance(part, kind):
            pending += reversed(part.args)
        else:
            yield part
