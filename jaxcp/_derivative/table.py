"""The derivative rule of each form."""

from typing import Any

from jaxcp._derivative.box import AffineBoxRule, BoxRule
from jaxcp._derivative.contact import ContactRule
from jaxcp._derivative.large import LargeBoxRule, OperatorBoxRule
from jaxcp._derivative.models import (
    ConeRule,
    ExtendedRule,
    HorizontalRule,
    PairsRule,
    PiecewiseRule,
)
from jaxcp._derivative.program import ProgramRule
from jaxcp._derivative.rule import Rule
from jaxcp._derivative.scenarios import CompromiseRule, ResidualRule
from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import Form
from jaxcp._forms.box import Box
from jaxcp._forms.cone import Cone
from jaxcp._forms.contact import Contact
from jaxcp._forms.extended import Extended
from jaxcp._forms.horizontal import Horizontal
from jaxcp._forms.large import LargeBox, OperatorBox
from jaxcp._forms.pairs import Pairs
from jaxcp._forms.piecewise import Piecewise
from jaxcp._forms.program import Program
from jaxcp._forms.scenarios import Compromise, Residual

RULES: dict[type, type[Rule]] = {
    Box: BoxRule,
    AffineBox: AffineBoxRule,
    LargeBox: LargeBoxRule,
    OperatorBox: OperatorBoxRule,
    Pairs: PairsRule,
    Program: ProgramRule,
    Cone: ConeRule,
    Extended: ExtendedRule,
    Horizontal: HorizontalRule,
    Piecewise: PiecewiseRule,
    Contact: ContactRule,
    Compromise: CompromiseRule,
    Residual: ResidualRule,
}


def rule_for(form: Form, factors: Any = None) -> Rule:
    """A form that is not in the table has the rule of its nearest base class that is."""
    return next(RULES[kind] for kind in type(form).__mro__ if kind in RULES)(form, factors)
