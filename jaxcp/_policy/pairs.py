"""The default methods for complementary pairs of rows."""

from jaxcp._engine.nested import WorkingSet, in_float64
from jaxcp._forms.block_form import BlockForm, Reducible
from jaxcp._forms.pairs import Pairs
from jaxcp._forms.program import Program
from jaxcp._methods.base import Solver
from jaxcp._methods.interior.dense import InteriorPoint
from jaxcp._methods.least_squares.farkas_search import FarkasSearch
from jaxcp._methods.least_squares.levenberg_marquardt import LevenbergMarquardt
from jaxcp._methods.newton.minimum_map import MinimumMapNewton
from jaxcp._methods.pivoting.dual import DualActiveSet
from jaxcp._methods.pivoting.lemke import Lemke
from jaxcp._methods.reduced import Reduced, example_box
from jaxcp._methods.reformulated import Reformulated
from jaxcp._policy.dense import affine_stages

_SEARCH = LevenbergMarquardt(restarts=64)
_DESCENT = LevenbergMarquardt(restarts=0)


def pairs_stages(form: Pairs | BlockForm, warm: bool) -> tuple[Solver, ...]:
    """Monotone pairs have a convex gap, whose zero the interior-point method finds."""
    if isinstance(form, Program):
        return _program_stages(form)
    newton, interior = MinimumMapNewton(), Reformulated(InteriorPoint())
    first = (reduced_stage(form, warm), newton) if isinstance(form, Reducible) else ()
    again = in_float64(_dtype(form), _DESCENT, newton, interior, newton)
    return *first, _DESCENT, newton, FarkasSearch(), interior, _SEARCH, *again


def _program_stages(form: Program) -> tuple[Solver, ...]:
    """The box problem of a variational inequality is exact, so pivoting can solve it."""
    first, lemke = DualActiveSet(), Reformulated(Lemke())
    later = _DESCENT, FarkasSearch(), lemke, _SEARCH
    if form.is_tall:
        return first, WorkingSet(first, later), *in_float64(_dtype(form), first)
    return first, *later, *in_float64(_dtype(form), first, lemke)


def reduced_stage(form: Reducible, warm: bool) -> Solver:
    return Reduced(affine_stages(example_box(form), warm)[0])


def _dtype(form: Pairs | BlockForm) -> object:
    return (form.c if isinstance(form, Pairs) else form.zeros).dtype
