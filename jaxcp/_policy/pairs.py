"""The default methods for complementary pairs of rows."""

from jaxcp._forms.block_form import BlockForm, Reducible
from jaxcp._forms.cone import Cone
from jaxcp._forms.pairs import Pairs
from jaxcp._forms.program import Program
from jaxcp._methods.base import Solver
from jaxcp._methods.elimination import Reduced, example_box
from jaxcp._methods.interior.dense import InteriorPoint
from jaxcp._methods.least_squares.farkas_search import FarkasSearch
from jaxcp._methods.least_squares.levenberg_marquardt import LevenbergMarquardt
from jaxcp._methods.newton.pairs import PairsNewton
from jaxcp._methods.pivoting.dual import DualActiveSet
from jaxcp._methods.pivoting.lemke import Lemke
from jaxcp._methods.reformulated import ThroughBox
from jaxcp._policy.dense import affine_stages

_SEARCH = LevenbergMarquardt(restarts=64)
_DESCENT = LevenbergMarquardt(restarts=0)


def pairs_stages(form: Pairs | BlockForm, warm: bool) -> tuple[Solver, ...]:
    """Monotone pairs have a convex gap, whose zero the interior-point method finds. For a
    variational inequality the box problem is exact, so pivoting can solve it."""
    if isinstance(form, Program):
        return DualActiveSet(), _DESCENT, FarkasSearch(), ThroughBox(Lemke()), _SEARCH
    newton = PairsNewton(fits_multipliers=warm and isinstance(form, Cone))
    last = newton, FarkasSearch(), ThroughBox(InteriorPoint()), _SEARCH
    if isinstance(form, Reducible):
        return reduced_stage(form, warm), newton, _DESCENT, *last
    return _DESCENT, *last


def reduced_stage(form: Reducible, warm: bool) -> Solver:
    return Reduced(affine_stages(example_box(form), warm)[0])
