"""The default methods for complementary pairs of rows."""

from jaxcp._forms.pairs import Pairs, VariationalPairs
from jaxcp._methods.base import Solver
from jaxcp._methods.interior.dense import InteriorPoint
from jaxcp._methods.least_squares.emptiness import Emptiness
from jaxcp._methods.least_squares.levenberg_marquardt import LevenbergMarquardt
from jaxcp._methods.pivoting.lemke import Lemke
from jaxcp._methods.recast import ThroughBox


def pairs_stages(form: Pairs, warm: bool) -> tuple[Solver, ...]:
    """Monotone pairs have a convex gap, whose zero the interior-point method finds. For a
    variational inequality the box problem is exact, so pivoting can solve it."""
    return (
        LevenbergMarquardt(restarts=0),
        Emptiness(),
        ThroughBox(Lemke() if isinstance(form, VariationalPairs) else InteriorPoint()),
        LevenbergMarquardt(restarts=64),
    )
