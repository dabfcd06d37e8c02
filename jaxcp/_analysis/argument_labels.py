"""Labels for an `MCP`'s unknowns from its `args`, where the start and the bounds have none.

Equal lengths prove nothing: three plants may serve three markets. An axis takes the labels of
an argument only if its k-th entry affects rows of f at position k of that axis, and no others.
"""

import functools
from typing import Any

import numpy as np

from jaxcp._analysis.model_errors import evaluate
from jaxcp._base.labels import Axes, Labels, is_unlabelled
from jaxcp._problems.layout import Arguments, Layout
from jaxcp._problems.mcp import MCP


def axes_from_arguments(problem: MCP, z: Any, own: list[Axes], labels: Labels) -> list[Axes]:
    axes, arguments = [list(each) for each in own], Arguments(problem.args)
    f_at_z = functools.cache(lambda: evaluate(*_function_at(problem, z)))
    for name in filter(labels.__contains__, arguments.data):
        for along, given in enumerate(labels[name]):
            wanting = [
                (leaf, k)
                for leaf, each in enumerate(axes)
                for k, axis in enumerate(each)
                if is_unlabelled(axis) and len(axis) == len(given)
            ]
            if not wanting or is_unlabelled(given):
                continue
            ends = {0, len(given) - 1}
            changes = {end: _changed_rows(problem, z, f_at_z(), name, along, end) for end in ends}
            for leaf, k in wanting:
                if all(set(np.nonzero(rows[leaf])[k]) == {end} for end, rows in changes.items()):
                    axes[leaf][k] = given
    return list(map(tuple, axes))


def _changed_rows(
    problem: MCP, z: Any, before: np.ndarray, name: str, axis: int, at: int
) -> list[np.ndarray]:
    """For each leaf of f, the rows that depend on one slice of an argument."""
    arguments, layout = Arguments(problem.args), Layout(z)
    values = np.array(arguments.data[name])
    entries = np.moveaxis(values, axis, 0)
    # Integers may be indices, so they become 0 or 1.
    entries[at] = np.nan if values.dtype.kind == "f" else entries[at] == 0
    args = arguments.restore({name: _like(arguments.leaves[name], values)})
    after = evaluate(*_function_at(problem._replace(args=args), z))
    differs = (before != after) & ~(np.isnan(before) & np.isnan(after))
    parts = np.split(differs, np.cumsum([leaf.size for leaf in layout.leaves])[:-1])
    return list(map(np.reshape, parts, layout.shapes))


def _like(original: Any, values: np.ndarray) -> Any:
    if hasattr(original, "axes"):
        return type(original)(values, *original.axes)
    return original.copy(data=values) if hasattr(original, "dims") else values


def _function_at(problem: MCP, z: Any) -> tuple[Any, Any]:
    box = problem._box(z)
    return box.function, box.origin
