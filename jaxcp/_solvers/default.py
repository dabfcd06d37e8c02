"""The default policy for dense box problems: a fast attempt, then stronger ones for the rest."""

from jaxcp._forms.affine import AffineBox
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._solvers.active_set import ActiveSet
from jaxcp._solvers.base import Solver
from jaxcp._solvers.block_pivoting import BlockPivoting
from jaxcp._solvers.interior_point import InteriorPoint
from jaxcp._solvers.lemke import Lemke
from jaxcp._solvers.newton import SemismoothNewton
from jaxcp._solvers.pivoting import PrincipalPivoting
from jaxcp._solvers.projected_newton import ProjectedNewton
from jaxcp._solvers.proximal import ProximalNewton

_LARGEST_TO_PIVOT = 64


def affine_stages(form: AffineBox) -> tuple[Solver, ...]:
    n = form.q.shape[0]
    # Each restart factors a matrix, so large problems can afford only a few.
    lemke = Lemke(restarts=min(200, max(2, 2 * 10**9 // (n + 1) ** 3)))
    monotone = InteriorPoint(), ActiveSet()
    if n <= _LARGEST_TO_PIVOT:
        return PrincipalPivoting(), lemke, *monotone
    return BlockPivoting(), *monotone, lemke


def nonlinear_stages(form: NonlinearBox) -> tuple[Solver, ...]:
    return ProjectedNewton(), SemismoothNewton(), ProximalNewton()
