"""The default methods for complementary pairs of rows."""

from jaxcp._forms.cone import Cone
from jaxcp._forms.pairs import Pairs
from jaxcp._forms.program import Program
from jaxcp._forms.stated import Reducible, Stated
from jaxcp._methods.base import Briefly, Solver
from jaxcp._methods.interior.dense import InteriorPoint
from jaxcp._methods.least_squares.emptiness import Emptiness
from jaxcp._methods.least_squares.levenberg_marquardt import LevenbergMarquardt
from jaxcp._methods.newton.pairs import PairsNewton
from jaxcp._methods.pivoting.lemke import Lemke
from jaxcp._methods.recast import ThroughBox
from jaxcp._methods.shortcuts import DualActiveSet, Reduced, example_box
from jaxcp._policy.dense import affine_stages

_SEARCH = LevenbergMarquardt(restarts=64)
_DESCENT = Briefly(_SEARCH, steps=60)


def pairs_stages(form: Pairs | Stated, warm: bool) -> tuple[Solver, ...]:
    """Monotone pairs have a convex gap, whose zero the interior-point method finds. For a
    variational inequality the box problem is exact, so pivoting can solve it."""
    if isinstance(form, Program):
        return DualActiveSet(), _DESCENT, Emptiness(), ThroughBox(Lemke()), _SEARCH
    newton = PairsNewton(fits_multipliers=warm and isinstance(form, Cone))
    last = newton, Emptiness(), ThroughBox(InteriorPoint()), _SEARCH
    if isinstance(form, Reducible):
        return reduced_stage(form, warm), newton, _DESCENT, *last
    return LevenbergMarquardt(restarts=0), *last


def reduced_stage(form: Reducible, warm: bool) -> Solver:
    return Reduced(affine_stages(example_box(form), warm)[0])
