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
from jaxcp._solvers.proximal import ProximalNewton


def affine_stages(form: AffineBox) -> tuple[Solver, ...]:
    if form.q.shape[0] <= 64:
        return PrincipalPivoting(), Lemke(restarts=200), InteriorPoint(), ActiveSet()
    return BlockPivoting(), InteriorPoint(), ActiveSet(), Lemke()


def nonlinear_stages(form: NonlinearBox) -> tuple[Solver, ...]:
    return SemismoothNewton(), ProximalNewton()
