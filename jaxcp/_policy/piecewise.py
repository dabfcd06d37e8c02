"""The default methods for the extended horizontal LCP."""

from jaxcp._forms.piecewise import LARGEST_AS_PAIRS, Piecewise, ReducedPiecewise, example_box
from jaxcp._methods.base import Solver
from jaxcp._methods.least_squares.farkas_search import FarkasSearch
from jaxcp._methods.least_squares.levenberg_marquardt import LevenbergMarquardt
from jaxcp._methods.newton.piecewise import PiecewiseNewton, SmoothingNewton
from jaxcp._methods.on_box import OnBox
from jaxcp._methods.reformulated import Reformulated
from jaxcp._policy.large import sparse_stages
from jaxcp._policy.pairs import reduced_stage

_LARGEST_TO_REFUTE = 1500  # unknowns in all; each step factors a dense matrix of that order


def piecewise_stages(form: Piecewise, warm: bool) -> tuple[Solver, ...]:
    """A problem that is equivalent to a box problem first gets the methods for that."""
    size = len(form.matrices) * form.q.shape[0]
    general: tuple[Solver, ...] = PiecewiseNewton(), SmoothingNewton(), PiecewiseNewton()
    is_box = len(form.matrices) <= 3 and all(H.is_diagonal for H in form.outer_matrices)
    if size <= _LARGEST_TO_REFUTE and not is_box:
        general += (Reformulated(FarkasSearch()),)
    if size <= LARGEST_AS_PAIRS:
        general += Reformulated(LevenbergMarquardt(restarts=64)), PiecewiseNewton()
    if isinstance(form, ReducedPiecewise):
        return reduced_stage(form, warm), *general
    return (*map(OnBox, sparse_stages(example_box(form))), *general[1:]) if is_box else general
