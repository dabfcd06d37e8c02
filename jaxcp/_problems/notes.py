"""What a `Solution` remembers of the call that made it, for `explain` and `report`."""

from typing import Any

from jaxcp._base.advice import Tried
from jaxcp._base.inputs import snapshot
from jaxcp._base.labels import labels_in, require_one_order
from jaxcp._base.pytree import is_concrete
from jaxcp._methods.base import Solver
from jaxcp._problems.base import Problem
from jaxcp._problems.mcp import MCP


def call_notes(problem: Problem, solver: Solver | None, z0: Any, **limits: Any) -> dict[str, Any]:
    """Raises if the labels of `z0` are out of order. The values are plain, for pickles' sake."""
    own = labels_in(z0=z0)
    if own:
        require_one_order(problem._labels | own)
    named = None if solver is None else type(solver).__name__
    tried = Tried(named, **{name: limit is not None for name, limit in limits.items()})
    start = snapshot(z0) if isinstance(problem, MCP) and is_concrete(z0) else None
    return {"labels": problem._labels | own, "tried": tuple(tried), "start": start}
