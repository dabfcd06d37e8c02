"""The default policy for dense problems: a fast attempt, then stronger ones for the rest."""

from jaxcp._forms.affine import AffineBox
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._solvers.active_set import ActiveSet
from jaxcp._solvers.base import Briefly, Solver
from jaxcp._solvers.block_pivoting import BlockPivoting
from jaxcp._solvers.emptiness import Emptiness
from jaxcp._solvers.interior_point import InteriorPoint
from jaxcp._solvers.lemke import Lemke
from jaxcp._solvers.levenberg_marquardt import LevenbergMarquardt
from jaxcp._solvers.newton import SemismoothNewton
from jaxcp._solvers.pivoting import PrincipalPivoting
from jaxcp._solvers.projected_newton import ProjectedNewton
from jaxcp._solvers.proximal import ProximalNewton
from jaxcp._solvers.recast import ThroughBox

_LARGEST_TO_PIVOT_FIRST = 64
_LARGEST_TO_PIVOT_EARLY = 300


def affine_stages(form: AffineBox, warm: bool) -> tuple[Solver, ...]:
    n = form.q.shape[0]
    # Each restart factors a matrix, so large problems can afford only a few.
    lemke = Lemke(restarts=min(200, max(2, 2 * 10**9 // (n + 1) ** 3)))
    stages: list[Solver] = []
    if warm or n > _LARGEST_TO_PIVOT_FIRST:
        stages.append(BlockPivoting())
    if n <= _LARGEST_TO_PIVOT_EARLY:
        stages += PrincipalPivoting(), Briefly(lemke, steps=4 * n + 100)
    return *stages, InteriorPoint(), ActiveSet(), lemke


def nonlinear_stages(form: NonlinearBox) -> tuple[Solver, ...]:
    return ProjectedNewton(), SemismoothNewton(), ProximalNewton()


def pairs_stages(*, is_variational: bool) -> tuple[Solver, ...]:
    """Monotone pairs have a convex gap, whose zero the interior-point method finds. For a
    variational inequality the box problem is exact, so pivoting can solve it."""
    return (
        LevenbergMarquardt(restarts=0),
        Emptiness(),
        ThroughBox(Lemke() if is_variational else InteriorPoint()),
        LevenbergMarquardt(restarts=64),
    )
