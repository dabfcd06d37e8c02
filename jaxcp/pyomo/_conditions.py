"""A model's complementarity conditions and equations, each in one standard shape."""

from typing import Any, NamedTuple

from pyomo.core import Block, Constraint, Objective, Suffix
from pyomo.core import expr as pyomo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.mpec import Complementarity

from jaxcp.pyomo._expressions import Terms


class Side(NamedTuple):
    """`lower <= body <= upper`, where a bound may be None."""

    lower: Any
    body: Terms
    upper: Any
    variable: Any = None
    """The body, if that is one variable."""


class Condition(NamedTuple):
    """Two sides with two bounds between them."""

    component: Any
    sides: tuple[Side, Side]

    def row(self, k: int) -> Terms:
        """The function that is complementary to side k: at least zero where that is at `lower`."""
        own, other = self.sides[k], self.sides[1 - k]
        if other.lower is None and other.upper is None:
            return other.body
        bound = other.upper if other.lower is None else other.lower
        sign = 1.0 if (own.lower is None) == (other.lower is None) else -1.0
        return [(sign * weight, e) for weight, e in (*other.body, (-1.0, bound))]


class Equation(NamedTuple):
    component: Any
    terms: Terms
    variable: Any
    """One that the modeller seems to mean it for, or None."""


def statements(model: Any) -> tuple[list[Condition], list[Equation]]:
    _require_supported(model)
    conditions, equations = [], []
    for each in model.component_data_objects(Complementarity, active=True):
        if not hasattr(each, "_args"):  # its rule skipped it
            continue
        first, second = map(_unwrapped, each._args)
        if isinstance(second, pyomo.EqualityExpression) and not isinstance(
            first, pyomo.EqualityExpression
        ):
            first, second = second, first
        if isinstance(first, pyomo.EqualityExpression):
            terms = [(1.0, first.arg(0)), (-1.0, first.arg(1))]
            equations.append(Equation(each, terms, _side(each, second).variable))
        else:
            conditions.append(_condition(each, first, second))
    for each in model.component_data_objects(Constraint, active=True):
        if each.equality or (each.has_lb() and each.lb == each.ub):
            terms = [(1.0, each.body), (-1.0, each.upper)]
            equations.append(Equation(each, terms, _variable(each.expr.arg(0))))
        elif (each.has_lb() or each.has_ub()) and not (_is_fixed(each.body) and each.slack() >= 0):
            raise ValueError(
                f"the model is not square: {each.name} is an inequality without a partner. "
                "Pair it with a variable in a Complementarity, or state it as a bound."
            )
    return conditions, equations


def _require_supported(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise TypeError(f"model must be a Pyomo model or block, but got {type(model).__name__}")
    if not model.parent_component().is_constructed():
        raise ValueError(f"the model {model.name} is abstract: pass its create_instance()")
    for kind in model.collect_ctypes(active=True) - {Block, Complementarity, Constraint, Suffix}:
        if not issubclass(kind, ActiveComponent):
            continue
        for each in model.component_data_objects(kind, active=True):
            what = "an objective" if kind is Objective else f"a {kind.__name__}"
            raise ValueError(
                f"the model has {what}, {each.name}, but jaxcp solves only complementarity "
                "conditions and equations. Deactivate it, or state it as those."
            )


def _condition(component: Any, first: Any, second: Any) -> Condition:
    sides = _side(component, first), _side(component, second)
    count = sum(bound is not None for side in sides for bound in (side.lower, side.upper))
    if count != 2:
        raise ValueError(
            f"{component.name} must have exactly two bounds, but has {count}. Write "
            "complements(a >= 0, b >= 0), complements(inequality(l, a, u), b) or "
            "complements(a == 0, b)."
        )
    return Condition(component, sides)


def _side(component: Any, e: Any) -> Side:
    if isinstance(e, pyomo.RangedExpression):
        lower, body, upper = e.args
        if not all(bound is None or _is_fixed(bound) for bound in (lower, upper)):
            raise ValueError(f"the bounds of the range in {component.name} must not be variables")
        return Side(lower, [(1.0, body)], upper, _variable(body))
    if not isinstance(e, pyomo.InequalityExpression):
        return Side(None, [(1.0, e)], None, _variable(e))
    small, large = e.args
    if (variable := _variable(large)) is not None and _is_fixed(small):
        return Side(small, [(1.0, large)], None, variable)
    if (variable := _variable(small)) is not None and _is_fixed(large):
        return Side(None, [(1.0, small)], large, variable)
    return Side(0.0, [(1.0, large), (-1.0, small)], None)


def _is_fixed(e: Any) -> bool:
    """Unlike Pyomo's `is_fixed`, this stops at the first variable that is not."""
    pending = [e]
    while pending:
        if not hasattr(part := pending.pop(), "is_expression_type"):
            continue
        if part.is_expression_type():
            pending += part.args
        elif part.is_variable_type() and not part.fixed:
            return False
    return True


def _unwrapped(e: Any) -> Any:
    while hasattr(e, "is_named_expression_type") and e.is_named_expression_type():
        e = e.expr
    return e


def _variable(e: Any) -> Any:
    e = _unwrapped(e)
    return e if hasattr(e, "is_variable_type") and e.is_variable_type() else None
