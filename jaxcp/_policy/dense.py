"""The default policy for dense problems: a fast attempt, then stronger ones for the rest."""

from jaxcp._forms.affine import AffineBox
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._methods.base import Solver
from jaxcp._methods.interior.dense import InteriorPoint
from jaxcp._methods.newton.active_set import ActiveSet
from jaxcp._methods.newton.projected import ProjectedNewton
from jaxcp._methods.newton.proximal import ProximalNewton
from jaxcp._methods.newton.semismooth import SemismoothNewton
from jaxcp._methods.pivoting.block import BlockPivoting
from jaxcp._methods.pivoting.lemke import Lemke
from jaxcp._methods.pivoting.principal import PrincipalPivoting
from jaxcp._xla.target import on_cpu

_LARGEST_TO_PIVOT_FIRST = 128
_LARGEST_TO_PIVOT_EARLY = 300


def affine_stages(form: AffineBox, warm: bool) -> tuple[Solver, ...]:
    n = form.q.shape[0]
    # Each restart factors a matrix, so large problems can afford only a few.
    lemke = Lemke(restarts=min(200, max(2, 2 * 10**9 // (n + 1) ** 3)))
    monotone = InteriorPoint(), ActiveSet()
    if n > _LARGEST_TO_PIVOT_EARLY:
        return BlockPivoting(), *monotone, lemke
    if n > _LARGEST_TO_PIVOT_FIRST or not on_cpu():
        return BlockPivoting(), PrincipalPivoting(), lemke, *monotone
    # A singular problem that is not monotone may have no basic solution for pivoting to find.
    later = lemke, *monotone, ProximalNewton()
    if warm:  # block pivots can stay on a branch of solutions that has negative minors
        return PrincipalPivoting(), BlockPivoting(), *later
    return PrincipalPivoting(), *later


def nonlinear_stages(form: NonlinearBox, warm: bool) -> tuple[Solver, ...]:
    return ProjectedNewton(), SemismoothNewton(), ProximalNewton()
