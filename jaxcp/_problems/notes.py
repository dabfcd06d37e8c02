"""What a `Solution` remembers of the call that made it, for `explain` and `report`."""

from typing import Any

import numpy as np

from jaxcp._base.advice import Tried
from jaxcp._base.alignment import require_same_orientation
from jaxcp._base.inputs import snapshot
from jaxcp._base.labels import Labels, labels_in, named_leaves, split_name
from jaxcp._base.pytree import is_concrete
from jaxcp._methods.base import Solver
from jaxcp._problems.base import Problem
from jaxcp._problems.mcp import MCP


def call_notes(problem: Problem, solver: Solver | None, z0: Any, **limits: Any) -> dict[str, Any]:
    """Raises if labels disagree. The values are of plain types, so that they can be pickled."""
    labels = problem._aligned(labels_in(z0=z0))
    _require_bounds_like_arguments(labels, z0)
    named = None if solver is None else type(solver).__name__
    tried = Tried(named, **{name: limit is not None for name, limit in limits.items()})
    start = snapshot(z0) if isinstance(problem, MCP) and is_concrete(z0) else None
    return {"labels": labels, "tried": tuple(tried), "start": start}


def _require_bounds_like_arguments(labels: Labels, z0: Any) -> None:
    """An unknown whose start has no labels is taken to have those of the arguments of its shape."""
    tables = {name: axes for name, axes in labels.items() if name[:4] == "args" and len(axes) > 1}
    for name, axes in labels.items() if tables else ():
        argument, path = split_name(name)
        if argument in ("lower", "upper") and f"z0{path}" not in labels:
            start = named_leaves("", z0).get(path)
            shape = tuple(map(len, axes)) if start is None else np.shape(start)
            alike = {other: x for other, x in tables.items() if tuple(map(len, x)) == shape}
            require_same_orientation(name, axes, alike)
