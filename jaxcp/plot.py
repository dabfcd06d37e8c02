"""Pictures of convergence and of sweeps. They need matplotlib: `pip install "jaxcp[plot]"`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcp._base.inputs import as_array, shape_error
from jaxcp._base.solution import Solution
from jaxcp._sweep.params import Grid

__all__ = ["history", "sweep"]

_MOST_HISTORIES = 100
_MOST_NAMED_LINES = 10
_CHANGE: dict[str, Any] = {"label": "active set changes", "linewidth": 1.0}
_FAILURE: dict[str, Any] = {"label": "not solved", "color": "red", "marker": "x", "linestyle": ""}


def history(solutions: Solution | Mapping[str, Solution], *, ax: Any = None) -> Any:
    """Draw the residual against the step, and return the matplotlib axes.

    A failed solve ends in a cross. A residual of exactly zero is drawn as a triangle at the bottom.

    Args:
        solutions: A `Solution` from `history=True`, or several by name. Of a batch, a hundred
            instances at most are drawn, failures first.
        ax: The axes to draw on; None makes a figure.
    """
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    for solution in named.values():
        if _require_solution(solution).history is None:
            raise ValueError("this Solution has no history: solve with history=True")
    ax = _axes(ax)
    residuals = {name: _rows(each.history, each.status) for name, each in named.items()}
    floor = min(np.min(x, where=x > 0, initial=1) for x in residuals.values()) / 10
    for name, rows in residuals.items():
        solved = np.ravel(named[name].success)
        style = {"label": name or None, "alpha": 1.0 if len(rows) == 1 else 0.4}
        for instance in np.argsort(solved, kind="stable")[:_MOST_HISTORIES]:
            steps = np.flatnonzero(np.isfinite(rows[instance]))
            heights = np.maximum(rows[instance, steps], floor)
            (line,) = ax.plot(steps, heights, marker="." if len(steps) < 50 else "", **style)
            style |= {"color": line.get_color(), "label": None}
            if not solved[instance]:
                ax.plot(steps[-1:], heights[-1:], **_FAILURE)
            elif heights[-1:].tolist() == [floor]:
                ax.plot(steps[-1], floor, "v", color=line.get_color())
    ax.set(xlabel="step", ylabel="residual", yscale="log")
    ax.xaxis.get_major_locator().set_params(integer=True)
    return _add_legend(ax)


def sweep(
    params: Any, solution: Solution, value: Any = None, *, active: Any = None, ax: Any = None
) -> Any:
    """Draw a sweep with its changes of active set and its failures, and return the axes.

    One parameter gives lines, and two give a colour map with the first along the horizontal axis.

    Args:
        params: The values of the one parameter, or a `Grid` with one or two axes of numbers.
        solution: The `Solution` that the sweep returned.
        value: What to draw: an array with the sweep's leading axes, or a dictionary of them by
            label. A colour map takes one number for each instance. None draws `z`, or its sum.
        active: An array with the sweep's leading axes, whose changes are marked. None finds the
            active set from the multipliers or from `f`.
        ax: The axes to draw on; None makes a figure.
    """
    given = params if isinstance(params, Grid) else {"parameter": params}
    axes = {name: np.asarray(as_array(name, values), float) for name, values in given.items()}
    if len(axes) > 2:
        raise ValueError(f"a plot takes one or two parameters, but the Grid has {len(axes)}")
    for name, values in axes.items():
        if values.ndim != 1 or not len(values):
            raise shape_error(name, values.shape, "one number for each position, (count,)")
    shape = tuple(map(len, axes.values()))
    if np.shape(_require_solution(solution).status) != shape:
        raise shape_error("solution.status", np.shape(solution.status), f"the sweep's {shape}")
    if value is None and len(shape) == 2:
        value = {"sum of z": _join(solution.z, solution.status).sum(axis=1).reshape(shape)}
    series = _series(solution.z if value is None else value, "z" if value is None else "value")
    active = _active_set(solution) if active is None else np.asarray(active)
    for name, array in [*series.items(), ("active", active)]:
        if array.shape[: len(shape)] != shape:
            raise shape_error(name, array.shape, f"an array with the leading axes {shape}")
    order = np.ix_(*(np.argsort(values) for values in axes.values()))

    def arrange(array: Any) -> np.ndarray:
        return np.asarray(array).reshape(*shape, -1)[order]

    solved = arrange(solution.success)
    series = {name: np.where(solved, arrange(x), np.nan) for name, x in series.items()}
    if len(shape) == 2 and [x.shape[2] for x in series.values()] != [1]:
        raise ValueError(f"a colour map takes one value of shape {shape}, but got more")
    draw = _draw_lines if len(shape) == 1 else _draw_map
    ax = _axes(ax)
    draw(ax, [np.sort(values) for values in axes.values()], series, arrange(active), solved[..., 0])
    ax.set(**dict(zip(("xlabel", "ylabel"), axes, strict=False)))
    return _add_legend(ax)


def _draw_lines(ax: Any, axes: Any, series: Any, active: np.ndarray, solved: np.ndarray) -> None:
    (x,) = axes
    count = sum(values.shape[1] for values in series.values())
    for name, values in series.items():
        for column, line in enumerate(ax.plot(x, values)):
            if 1 < count <= _MOST_NAMED_LINES:
                line.set_label(name if values.shape[1] == 1 else f"{name}[{column}]")
    ax.set_ylabel(next(iter(series)) if len(series) == 1 else "value")
    # These marks span the height of the axes, or sit at their foot, whatever the values.
    frame = ax.get_xaxis_transform()
    changes = np.diff(active[solved], axis=0).any(axis=1)
    if changes.any():
        middles = (x[solved][1:] + x[solved][:-1])[changes] / 2
        ax.vlines(middles, 0, 1, transform=frame, colors="grey", linestyles=":", **_CHANGE)
    if not solved.all():
        ax.plot(x[~solved], np.full((~solved).sum(), 0.02), transform=frame, **_FAILURE)


def _draw_map(ax: Any, axes: Any, series: Any, active: np.ndarray, solved: np.ndarray) -> None:
    from matplotlib.collections import LineCollection  # noqa: PLC0415

    ((name, values),) = series.items()
    x, y = map(_cell_edges, axes)
    ax.figure.colorbar(ax.pcolormesh(x, y, values[..., 0].T), ax=ax, label=name)
    across = np.diff(active, axis=0).any(axis=2) & solved[1:] & solved[:-1]
    along = np.diff(active, axis=1).any(axis=2) & solved[:, 1:] & solved[:, :-1]
    borders = [[(x[i + 1], y[j]), (x[i + 1], y[j + 1])] for i, j in np.argwhere(across)]
    borders += [[(x[i], y[j + 1]), (x[i + 1], y[j + 1])] for i, j in np.argwhere(along)]
    if borders:
        ax.add_collection(LineCollection(borders, colors="darkorange", **_CHANGE))
    if not solved.all():
        i, j = np.nonzero(~solved)
        ax.plot(
            axes[0][i], axes[1][j], markersize=np.clip(200 / max(solved.shape), 2, 6), **_FAILURE
        )


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _active_set(solution: Solution) -> np.ndarray:
    """Which of the forces, or else of the unknowns and slacks, stand clear of the residual."""
    status, shapes = solution.status, jax.tree.map(np.shape, [solution.z, solution.f])
    is_box = solution.multipliers is None and shapes[0] == shapes[1]
    forces = solution.f if is_box else solution.multipliers or (solution.z, solution.f)
    values = _join(forces, status)
    values = np.where(np.isfinite(values), values, 0)
    noise = 100 * np.finfo(values.dtype).eps * np.abs(values).max(axis=1, keepdims=True, initial=0)
    clear = np.abs(values) > 4 * _rows(solution.residual, status) + noise
    return (np.sign(values) * clear if is_box else clear).reshape(*status.shape, -1)


def _series(tree: Any, name: str) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(tree, is_leaf=lambda part: isinstance(part, list))
    labels = (jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves)
    return {label or name: np.asarray(x) for label, (_, x) in zip(labels, leaves, strict=True)}


def _rows(array: Any, status: Any) -> np.ndarray:
    return np.asarray(array).reshape(np.size(status), -1)


def _join(tree: Any, status: Any) -> np.ndarray:
    return np.concatenate([_rows(leaf, status) for leaf in jax.tree.leaves(tree)], axis=1)


def _require_solution(solution: Any) -> Solution:
    if not isinstance(solution, Solution):
        raise TypeError(f"a Solution was expected, but got {type(solution).__name__}")
    return solution


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot  # noqa: PLC0415
    except ImportError as error:
        raise ImportError('jaxcp.plot needs matplotlib: pip install "jaxcp[plot]"') from error
    return pyplot.subplots(layout="constrained")[1]


def _add_legend(ax: Any) -> Any:
    handles, labels = ax.get_legend_handles_labels()
    if distinct := dict(zip(labels, handles, strict=True)):
        ax.legend(distinct.values(), distinct.keys(), loc="best")
    return ax
