"""The default policy for dense problems: a fast attempt, then stronger ones for the rest."""

from jaxcp._forms.affine import AffineBox
from jaxcp._forms.nonlinear import NonlinearBox
from jaxcp._methods.base import Briefly, Solver
from jaxcp._methods.by_target import ByTarget
from jaxcp._methods.interior.dense import InteriorPoint
from jaxcp._methods.newton.active_set import ActiveSet
from jaxcp._methods.newton.projected import ProjectedNewton
from jaxcp._methods.newton.proximal import PlainThenProximal
from jaxcp._methods.pivoting.block import BlockPivoting
from jaxcp._methods.pivoting.lemke import Lemke
from jaxcp._methods.pivoting.principal import PrincipalPivoting

_LARGEST_UNPOLISHED = 32
_LARGEST_TO_PIVOT_FIRST = 64
_LARGEST_TO_PIVOT_EARLY = 300


def affine_stages(form: AffineBox, warm: bool) -> tuple[Solver, ...]:
    n = form.q.shape[0]
    # Each restart factors a matrix, so large problems can afford only a few.
    lemke = Lemke(restarts=min(200, max(2, 2 * 10**9 // (n + 1) ** 3)))
    monotone = InteriorPoint(), ActiveSet()
    if n > _LARGEST_TO_PIVOT_EARLY:
        return BlockPivoting(), *monotone, lemke
    # Polishing earns its compile time only where rounding errors pile up or unknowns are free.
    behind = monotone[:1] if form.is_orthant and n <= _LARGEST_UNPOLISHED else monotone
    if warm or n > _LARGEST_TO_PIVOT_FIRST:
        return BlockPivoting(), PrincipalPivoting(), lemke, *behind
    return ByTarget(PrincipalPivoting(), BlockPivoting()), lemke, *behind


def nonlinear_stages(form: NonlinearBox, warm: bool) -> tuple[Solver, ...]:
    return ProjectedNewton(), Briefly(PlainThenProximal(), steps=100), PlainThenProximal()
