"""The default methods for stochastic problems."""

from jaxcp._forms.scenarios import Common, Scenarios
from jaxcp._methods.base import Solver
from jaxcp._methods.interior.dense import InteriorPoint
from jaxcp._methods.least_squares.conflict import Conflict
from jaxcp._methods.least_squares.expected_start import FromExpectedValue
from jaxcp._methods.pivoting.block import BlockPivoting
from jaxcp._methods.pivoting.lemke import Lemke

_LARGEST_FOR_LEMKE_ALONE = 64


def scenario_stages(form: Scenarios, warm: bool) -> tuple[Solver, ...]:
    # Beside the passes over all scenarios a small mean problem takes no time, so it gets only the
    # most general method, and compiles no other.
    is_small = form.mean.q.shape[1] <= _LARGEST_FOR_LEMKE_ALONE
    on_mean = (Lemke(restarts=200),) if is_small else (BlockPivoting(), InteriorPoint(), Lemke())
    descent = FromExpectedValue(on_mean=on_mean)
    return (descent, Conflict()) if isinstance(form, Common) else (descent,)
