"""The parameters of a sweep, which stay where they are and are read a few rows at a time."""

import math
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from jaxcp._base.alignment import have_same_labels, require_one_order, require_same_orientation
from jaxcp._base.inputs import AnyArray, as_array, cast, common_dtype
from jaxcp._base.labels import Labels, axes_of, is_table
from jaxcp._base.pytree import is_concrete


class Grid(Mapping[str, Any]):
    """Every combination of named axes, for `sweep`. The combinations are never stored.

    `sweep(build, Grid(cap=caps, cost=costs))` calls `build(cap=..., cost=...)`, and its results
    have the leading axes `(len(caps), len(costs))`. The values of an axis may be arrays or
    pytrees, stacked along their leading axis. `grid["cap"]` gives them back.
    """

    def __init__(self, **axes: Any) -> None:
        if not axes:
            raise ValueError("a Grid needs at least one named axis, as in Grid(cap=[1.0, 2.0])")
        self._axes = axes
        self._shape = tuple(_length(name, _columns(name, axis)[0]) for name, axis in axes.items())

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the axes, in the order in which they were named."""
        return self._shape

    def __getitem__(self, name: str) -> Any:
        return self._axes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._axes)

    def __len__(self) -> int:
        return len(self._axes)

    def __repr__(self) -> str:
        axes = (f"{name}: {length}" for name, length in zip(self, self.shape, strict=True))
        return f"Grid({', '.join(axes)})"


class Column:
    """One array with a row for each position along some axes of the sweep."""

    def __init__(self, name: str, value: Any, axes: tuple[int, ...]) -> None:
        if not is_concrete(value):
            raise traced_error(name)
        self.name, self.axes, self.key_kind = name, axes, None
        self.labels = axes_of(value) if is_table(value) else ()
        if isinstance(value, jax.Array):
            if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
                self.key_kind, value = jax.random.key_impl(value), jax.random.key_data(value)
            if not value.is_fully_addressable:
                value = multihost_utils.process_allgather(value, tiled=True)
        # Arrays on disk, such as those of h5py and Zarr, must not be read whole.
        is_lazy = hasattr(value, "chunks") and len(axes) == 1
        self.rows: AnyArray = value if is_lazy else _host_array(name, value)
        if not self.rows.shape:
            raise ValueError(
                f"{name} is a scalar, but an array with a row for each instance was expected. "
                "Let build close over what all instances share."
            )
        if len(axes) > 1:
            self.rows = self.rows.reshape(-1, *self.rows.shape[len(axes) :])
        self.dtype = np.dtype(jax.dtypes.canonicalize_dtype(self.rows.dtype.newbyteorder("=")))
        # Python numbers state no precision, so they follow the other data, as they do in `solve`.
        first = jax.tree.leaves(value[0])[0] if isinstance(value, list | tuple) else value
        is_python = type(first) in (int, float) and self.dtype.kind == "f"
        self.is_weak = is_python or getattr(value, "weak_type", False)

    def read(self, start: int, stop: int) -> np.ndarray:
        return self._convert(np.asarray(self.rows[start:stop]))

    def take(self, rows: np.ndarray) -> np.ndarray:
        if isinstance(self.rows, np.ndarray) and self.rows.flags.c_contiguous:
            return self._convert(self.rows.take(rows, axis=0))
        distinct, places = np.unique(rows, return_inverse=True)
        return self._convert(np.asarray(self.rows[distinct]))[places]

    def _convert(self, rows: np.ndarray) -> np.ndarray:
        converted = cast(rows, self.dtype)
        if rows.dtype != self.dtype and self.dtype.kind in "iu" and (converted != rows).any():
            raise OverflowError(
                f"{self.name} holds integers too large for {self.dtype}. Switch JAX's 64-bit mode "
                'on with jax.config.update("jax_enable_x64", True), or pass floats.'
            )
        return converted


class Arguments(NamedTuple):
    """How a row of each column makes the arguments of `build` and, if it has a column, `z0`."""

    rows: tuple[jax.ShapeDtypeStruct, ...]
    key_kinds: tuple[Any, ...]
    structures: tuple[Any, ...]
    names: tuple[str, ...] | None
    """The axes of a grid, which are passed by keyword."""
    has_z0: bool

    def call(self, function: Any, rows: list[Array]) -> Any:
        trees = self.trees(rows)[: -1 if self.has_z0 else None]
        if self.names is None:
            return function(*trees)
        return function(**dict(zip(self.names, trees, strict=True)))

    def trees(self, rows: list[Array]) -> list[Any]:
        leaves = (
            row if kind is None else jax.random.wrap_key_data(row, impl=kind)
            for kind, row in zip(self.key_kinds, rows, strict=True)
        )
        return [each.unflatten(islice(leaves, each.num_leaves)) for each in self.structures]


class Params:
    """The data of every instance, counted in row-major order."""

    def __init__(self, params: tuple[Any, ...]) -> None:
        self.columns: list[Column] = []
        self._structures: list[Any] = []
        self._names, self._has_z0 = None, False
        if not any(isinstance(each, Grid) for each in params):
            for position, values in enumerate(params):
                self._add(f"params[{position}]", values, (0,))
            self.shape: tuple[int, ...] = (_length("params", self.columns),)
        elif len(params) == 1:
            self.shape, self._names = params[0].shape, tuple(params[0])
            for axis, (name, values) in enumerate(params[0].items()):
                self._add(name, values, (axis,))
        else:
            raise TypeError("a Grid must be the only parameter of a sweep: add the rest as axes")
        self.count = math.prod(self.shape)
        self._require_one_order()
        stated = [each.rows.dtype for each in self.columns if not each.is_weak]
        common_dtype([dtype for dtype in stated if dtype.kind == "f"])  # warns of lost precision

    def _add(self, name: str, tree: Any, axes: tuple[int, ...]) -> None:
        columns, structure = _columns(name, tree, axes)
        self.columns += columns
        self._structures.append(structure)

    def has_rows(self, tree: Any) -> bool:
        """Whether a pytree has a row for each instance."""
        leaves = jax.tree.leaves(tree, is_leaf=_is_nested_numbers)
        return bool(leaves) and all(np.shape(x)[: len(self.shape)] == self.shape for x in leaves)

    def add_z0(self, z0: Any) -> None:
        self._add("z0", z0, tuple(range(len(self.shape))))
        self._has_z0 = True
        self._require_one_order()

    def _require_one_order(self) -> None:
        """Of the instances. The axes of a grid are independent of each other."""
        for axis in range(len(self.shape)):
            along = [each for each in self.columns if each.labels and axis in each.axes]
            require_one_order({x.name: (x.labels[x.axes.index(axis)],) for x in along})

    def require_aligned(self, labels: Labels) -> None:
        """Check the rows of tables against each other and the `labels` of the problem."""
        tables = [each for each in self.columns if len(each.labels) > len(each.axes)]
        rows = {each.name: each.labels[len(each.axes) :] for each in tables}
        require_one_order(labels | rows)
        for each in tables:
            others = {name: axes for name, axes in (labels | rows).items() if name != each.name}
            if len(own := rows[each.name]) > 1:
                shape = list(map(len, own))
                alike = {name: x for name, x in others.items() if list(map(len, x)) == shape}
                require_same_orientation(each.name, own, alike)
            known = [axis for axes in others.values() for axis in axes]
            first, last = each.labels[0], each.labels[-1]
            is_known = [any(have_same_labels(x, axis) for axis in known) for x in (first, last)]
            if len(first) == len(last) > 1 and is_known == [True, False]:
                raise ValueError(
                    f"{each.name} must have a row for each instance, but its rows have the "
                    f"problem's labels ({', '.join(map(str, first[:3]))}) and its columns do not. "
                    "Transpose it. If this is meant, pass an array without labels."
                )

    @property
    def arguments(self) -> Arguments:
        rows = tuple(
            jax.ShapeDtypeStruct(each.rows.shape[1:], each.dtype, weak_type=each.is_weak)
            for each in self.columns
        )
        kinds = tuple(each.key_kind for each in self.columns)
        return Arguments(rows, kinds, tuple(self._structures), self._names, self._has_z0)

    def read(self, start: int, stop: int, size: int) -> list[np.ndarray]:
        """The instances from `start` to `stop`, repeated to fill `size` rows."""
        if len(self.shape) == 1 and stop - start == size:
            return [column.read(start, stop) for column in self.columns]
        instances = start + np.arange(size) % (stop - start)
        places = np.unravel_index(instances, self.shape)
        return [
            column.take(places[column.axes[0]] if len(column.axes) == 1 else instances)
            for column in self.columns
        ]


def traced_error(name: str) -> TypeError:
    return TypeError(
        f"{name} is traced, but sweep runs on the host, outside jit, vmap and grad. Inside those, "
        "use jax.vmap of solve."
    )


def _host_array(name: str, value: Any) -> np.ndarray:
    is_complex = isinstance(value, np.ndarray | Array) and value.dtype.kind == "c"
    return np.asarray(value if is_complex else as_array(name, value))


def _columns(name: str, tree: Any, axes: tuple[int, ...] = (0,)) -> tuple[list[Column], Any]:
    leaves, structure = jax.tree.flatten_with_path(tree, is_leaf=_is_nested_numbers)
    return [Column(name + jax.tree_util.keystr(path), x, axes) for path, x in leaves], structure


def _length(name: str, columns: list[Column]) -> int:
    if not columns:
        raise ValueError(f"{name} must hold at least one array with a row for each instance")
    first = columns[0]
    for column in columns:
        if column.rows.shape[0] != first.rows.shape[0]:
            raise ValueError(
                f"{column.name} has shape {column.rows.shape}, but a leading axis of "
                f"{first.rows.shape[0]} was expected, as {first.name} has shape "
                f"{first.rows.shape}. Let build close over what all instances share."
            )
    return first.rows.shape[0]


def _is_nested_numbers(value: Any) -> bool:
    """A list or plain tuple that starts with a number is one array, and not a pytree."""
    if type(value) not in (list, tuple) or not value:
        return False
    return isinstance(value[0], int | float | np.generic) or _is_nested_numbers(value[0])
