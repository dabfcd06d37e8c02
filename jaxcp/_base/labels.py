"""The labels of tables, and the names that entries get from them. pandas is optional."""

import contextlib
import itertools
import re
import sys
import traceback
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

Axes = tuple[Any, ...]
"""For each axis of an array, its labels: a pandas index, or a `range` if it has none."""

Labels = dict[str, Axes]
"""The axes of the tables among some arguments, by names such as `upper['price']`."""


def is_table(value: Any) -> bool:
    """Whether it is a pandas Series or DataFrame, or an xarray DataArray."""
    return _is_instance(value, "pandas", "Series", "DataFrame") or _is_instance(
        value, "xarray", "DataArray"
    )


def _is_instance(value: Any, library: str, *names: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, x) for x in names))


def axes_of(table: Any) -> Axes:
    if _is_instance(table, "xarray", "DataArray"):
        # xarray calls a dimension that has no name dim_0, dim_1 and so on.
        indexes = ((table.get_index(x), None if str(x)[:4] == "dim_" else x) for x in table.dims)
        return tuple(axis if axis.nlevels > 1 else axis.rename(name) for axis, name in indexes)
    return tuple(table.axes)


def import_pandas() -> Any:
    try:
        import pandas  # noqa: PLC0415
    except ImportError as error:
        raise ImportError("tables need pandas: pip install pandas") from error
    return pandas


@contextlib.contextmanager
def advice_on_tracers() -> Iterator[None]:
    """Around a user's function: says what to do when NumPy or pandas is given a traced value."""
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        frames = traceback.walk_tb(error.__traceback__)
        if any(frame.f_globals.get("__name__", "").startswith("pandas.") for frame, _ in frames):
            error.add_note(
                "pandas cannot compute with the values that JAX traces. Convert the Series or "
                "DataFrame first, with jnp.asarray(table)."
            )
        else:
            error.add_note("Write the function with jax.numpy, since JAX traces its arguments.")
        raise


def is_numbers(value: Any) -> bool:
    """A list or plain tuple of Python numbers is one array, and not a tree of scalars."""
    if type(value) not in (list, tuple) or not value:
        return False
    return all(isinstance(x, int | float | np.generic) for x in value) or (
        all(map(is_numbers, value)) and len({len(row) for row in value}) == 1
    )


def named_leaves(name: str, tree: Any) -> dict[str, Any]:
    """The arrays in an argument, each by the expression that reaches it."""
    leaves = jax.tree.leaves_with_path(tree, is_leaf=is_numbers)
    return {name + jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def labels_in(**arguments: Any) -> Labels:
    """The labels of the tables in some arguments, and of the problems in them."""
    if "pandas" not in sys.modules:
        return {}
    labels: Labels = {}
    for argument, tree in arguments.items():
        if isinstance(tree, np.ndarray | jax.Array | float | None):
            continue
        leaves = jax.tree.leaves_with_path(tree, lambda x: is_numbers(x) or hasattr(x, "_noted"))
        for path, leaf in leaves:
            key = jax.tree_util.keystr(path)
            if is_table(leaf):
                labels[argument + key] = axes_of(leaf)
            elif _is_instance(leaf, "xarray", "Dataset"):
                labels |= labels_in(**{argument + key: dict(leaf)})
            elif hasattr(leaf, "_noted"):
                for name, axes in leaf._noted.get("labels", {}).items():
                    labels[key.join(split_name(name))] = axes
    return labels


def split_name(name: str) -> tuple[str, str]:
    """The argument, and the path within it."""
    argument = re.split(r"\W", name)[0]
    return argument, name[len(argument) :]


def axes_for(shape: Sequence[int], *sources: Axes) -> Axes:
    """Labels for an array of this shape, from the first source that has some for each axis.

    A source's axes are matched by length, from the last, as broadcasting does.
    """
    axes: list[Any] = [range(length) for length in shape]
    for source in sources:
        position = len(shape) - 1
        for axis in reversed(source):
            if position >= 0 and len(axis) == shape[position]:
                if is_unlabelled(axes[position]):
                    axes[position] = axis
                position -= 1
    return tuple(axes)


def unknown_axes(labels: Labels, path: Any, shape: Sequence[int], paired: bool = False) -> Axes:
    """Labels for the leaf of z at `path`: its start's, its bounds', or its matrix's columns.

    If `paired`, each unknown has a row of its own, so the labels of the rows serve too.
    """
    prefixes = [jax.tree_util.keystr(path[:end]) for end in range(len(path), -1, -1)]
    sources = [labels.get(name + key, ()) for name in ("z0", "lower", "upper") for key in prefixes]
    matrices = "Q" if prefixes[0] == ".free" else "MN"
    sources += [labels.get(name, ())[1:] for name in matrices]
    if paired:
        sources += [labels.get("q", ()), labels.get("M", ())[:1]]
    return axes_for(shape, *sources)


def is_unlabelled(axis: Any) -> bool:
    return (getattr(axis, "start", None), getattr(axis, "step", None)) == (0, 1)


def path_name(path: Any, whole: str) -> str:
    """A leaf's path as a modeller would write it, such as `firm.output`; `whole` if it has none."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return name if name and not name[0].isdigit() else whole + jax.tree_util.keystr(path)


def entry_name(name: str, axes: Axes, position: int) -> str:
    """Such as `flow[Oslo, Bergen]`, for a position in the flattened array."""
    index = np.unravel_index(position, tuple(map(len, axes)))
    return _subscripted(name, [_text(axis[i]) for axis, i in zip(axes, index, strict=True)])


def entry_names(name: str, axes: Axes) -> Iterator[str]:
    texts = [list(map(_text, axis)) for axis in axes]
    return (_subscripted(name, labels) for labels in itertools.product(*texts))


def _subscripted(name: str, labels: Iterable[str]) -> str:
    return f"{name}[{', '.join(labels)}]" if labels else name


def _text(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
