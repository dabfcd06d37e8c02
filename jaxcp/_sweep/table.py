"""A sweep over a grid as a pandas table."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcp._base.inputs import shape_error
from jaxcp._base.labels import (
    Axes,
    axes_for,
    axes_of,
    entry_names,
    import_pandas,
    is_numbers,
    is_table,
    is_unlabelled,
    path_name,
    unknown_axes,
)
from jaxcp._base.solution import Solution
from jaxcp._base.status import Status
from jaxcp._sweep.params import Grid

Columns = Iterator[tuple[str, Any]]


def sweep_table(grid: Grid, results: Any) -> Any:
    """A pandas DataFrame with a row for each point of a grid, in row-major order.

    Its columns are the parameters, then `status` (as text, such as "SOLVED"), `success`,
    `residual`, `steps` and each unknown.

    Args:
        grid: The `Grid` that was swept.
        results: What `sweep` returned. With `output`, the columns after the parameters are what
            that kept, named by their keys.
    """
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be the sweep's Grid, but got {type(grid).__name__}")
    for leaf in jax.tree.leaves(results):
        if np.shape(leaf)[: len(grid)] != grid.shape:
            raise shape_error("a result", np.shape(leaf), f"the grid's leading axes {grid.shape}")
    columns = dict(_parameters(grid))
    found = _solution if isinstance(results, Solution) else _kept
    for name, values in found(results, len(grid)):
        columns[f"result.{name}" if name in columns else name] = values
    return import_pandas().DataFrame(columns)


def _parameters(grid: Grid) -> Columns:
    for (name, axis), places in zip(grid.items(), np.indices(grid.shape), strict=True):
        for path, leaf in jax.tree.leaves_with_path({name: axis}, is_leaf=is_numbers):
            is_key = isinstance(leaf, jax.Array) and leaf.dtype.name.startswith("key")
            values = np.asarray(jax.random.key_data(leaf) if is_key else leaf)[places.ravel()]
            index, *labels = axes_of(leaf) if is_table(leaf) else [None]
            if index is not None and not is_unlabelled(index):
                yield f"{path_name(path, name)}.index", index.to_numpy()[places.ravel()]
            yield from _entries(path_name(path, name), values, 1, tuple(labels))


def _solution(solution: Solution, depth: int) -> Columns:
    if np.ndim(solution.status) != depth:
        raise shape_error("status", np.shape(solution.status), "one instance at each point")
    names = [status.name for status in Status]
    yield "status", import_pandas().Categorical.from_codes(np.ravel(solution.status), names)
    yield "success", np.ravel(solution.success)
    yield "residual", np.ravel(solution.residual)
    yield "steps", np.ravel(solution.steps)
    labels = solution._notes.get("labels", {})
    paired = np.shape(jax.tree.leaves(solution.z)[0]) == getattr(solution.f, "shape", None)
    for path, leaf in jax.tree.leaves_with_path(solution.z):
        axes = unknown_axes(labels, path, leaf.shape[depth:], paired=paired)
        yield from _entries(path_name(path, "z"), np.asarray(leaf), depth, axes)


def _kept(results: Any, depth: int) -> Columns:
    for path, leaf in jax.tree.leaves_with_path(results):
        yield from _entries(path_name(path, "output"), np.asarray(leaf), depth, ())


def _entries(name: str, array: np.ndarray, depth: int, labels: Axes) -> Columns:
    """A column for each entry that an array has after its first `depth` axes."""
    count, own = int(np.prod(array.shape[:depth])), array.shape[depth:]
    columns = array.reshape(count, int(np.prod(own))).T
    return zip(entry_names(name, axes_for(own, labels)), columns, strict=True)
