"""The default methods for the extended horizontal LCP."""

from jaxcp._forms.piecewise import Piecewise, example_box
from jaxcp._methods.base import Solver
from jaxcp._methods.least_squares.levenberg_marquardt import LevenbergMarquardt
from jaxcp._methods.newton.piecewise import PiecewiseNewton, SmoothingStart
from jaxcp._methods.on_box import OnBox
from jaxcp._methods.recast import ThroughPairs
from jaxcp._policy.large import sparse_stages

_LARGEST_TO_RESTART = 200  # unknowns in all; each step factors a dense matrix of that order


def piecewise_stages(form: Piecewise, warm: bool) -> tuple[Solver, ...]:
    """A sparse box problem in disguise first gets the methods that keep its symmetry."""
    general: tuple[Solver, ...] = PiecewiseNewton(), SmoothingStart(), PiecewiseNewton()
    if len(form.matrices) * form.q.shape[0] <= _LARGEST_TO_RESTART:
        general += ThroughPairs(LevenbergMarquardt(restarts=64)), PiecewiseNewton()
    if len(form.matrices) > 3 or not all(H.is_diagonal for H in form.outer_matrices):
        return general
    return *map(OnBox, sparse_stages(example_box(form))), *general[1:]
