"""The table of each form's two checks: a quick one, and the final one.

Methods give their iterates the `quick_check`, which is cheap to run and to compile. A point that it
leaves in doubt gets the `full_check`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcp._forms.affine import AffineBox
from jaxcp._forms.base import Form
from jaxcp._forms.block_form import BlockForm
from jaxcp._forms.contact import Contact
from jaxcp._forms.large import LargeBox
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._forms.pairs import Pairs
from jaxcp._forms.piecewise import Piecewise, ReducedPiecewise
from jaxcp._forms.program import Program
from jaxcp._forms.sampled import Sampled
from jaxcp._forms.scenarios import Compromise, Residual
from jaxcp._verdict import (
    affine,
    block_form,
    contact,
    estimated,
    nonlinear,
    pairs,
    scenarios,
    stationary,
    tall,
)
from jaxcp._verdict.base import Check


class Checks(NamedTuple):
    quick: Callable[[Any, Array, Array | None], Check]
    full: Callable[[Any, Array], Array] | None = None
    """None if the quick check is always certain, or the assembled form is of another kind."""


_CHECKS: dict[type, Checks] = {
    AffineBox: Checks(affine.quick_check, affine.full_check),
    NonlinearBox: Checks(nonlinear.quick_check, nonlinear.full_check),
    LargeBox: Checks(estimated.quick_check),
    Pairs: Checks(pairs.quick_check, pairs.full_check),
    Program: Checks(block_form.quick_check, tall.full_check),
    BlockForm: Checks(block_form.quick_check),
    Piecewise: Checks(estimated.quick_check),
    ReducedPiecewise: Checks(block_form.check_pieces),
    Contact: Checks(contact.quick_check),
    Compromise: Checks(scenarios.quick_check),
    Residual: Checks(stationary.check_residual),
    Sampled: Checks(stationary.check_sampled),
}


def quick_check(form: Form, point: Array, tol: Array | None) -> Check:
    """`tol` bounds the violation; None asks for the default tolerance."""
    return _checks(form).quick(form, point, tol)


def full_check(form: Form, point: Array) -> Array:
    """Whether the point meets the default tolerance. Only an uncertain `quick_check` needs this."""
    check = _checks(form).full
    assert check is not None
    return check(form, point)


def has_full_check(form: Form) -> bool:
    return _checks(form).full is not None


def _checks(form: Form) -> Checks:
    return next(_CHECKS[kind] for kind in type(form).__mro__ if kind in _CHECKS)
