"""The parameters of a sweep, which stay where they are and are read a few rows at a time."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from jaxcp._inputs import AnyArray, as_array, cast, common_dtype
from jaxcp._pytree import is_concrete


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
        self._shape = tuple(_length(_columns(name, axis)[0]) for name, axis in axes.items())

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
    """One array of parameters, with a row for each position along one axis of the sweep."""

    def __init__(self, name: str, value: Any, axis: int) -> None:
        if not is_concrete(value):
            raise traced_error(name)
        self.name, self.axis, self.key_kind = name, axis, None
        if isinstance(value, jax.Array):
            if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
                self.key_kind, value = jax.random.key_impl(value), jax.random.key_data(value)
            if not value.is_fully_addressable:
                value = multihost_utils.process_allgather(value, tiled=True)
        # Arrays on disk, such as those of h5py and Zarr, must not be read whole.
        self.rows: AnyArray = value if hasattr(value, "chunks") else _host_array(name, value)
        if not self.rows.shape:
            raise ValueError(
                f"{name} is a scalar, but an array with a row for each instance was expected. "
                "Let build close over what all instances share."
            )
        self.dtype = np.dtype(jax.dtypes.canonicalize_dtype(self.rows.dtype.newbyteorder("=")))
        # Python numbers state no precision, so they follow the other data, as they do in `solve`.
        self.is_weak = isinstance(value, list | tuple) or getattr(value, "weak_type", False)
        self.is_weak &= self.dtype.kind == "f"

    def read(self, rows: slice | np.ndarray) -> np.ndarray:
        if isinstance(rows, slice) or isinstance(self.rows, np.ndarray):
            return cast(np.asarray(self.rows[rows]), self.dtype)
        distinct, places = np.unique(rows, return_inverse=True)
        return cast(np.asarray(self.rows[distinct]), self.dtype)[places]

    def example(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.rows.shape[1:], self.dtype, weak_type=self.is_weak)


class Params:
    """The arguments of `build` for every instance, counted in row-major order."""

    def __init__(self, params: tuple[Any, ...]) -> None:
        if not any(isinstance(each, Grid) for each in params):
            self.columns, structure = _columns("params", params)
            self.shape: tuple[int, ...] = (_length(self.columns),)
            self._structures, self._names = [structure], None
        elif len(params) == 1:
            grid = params[0]
            axes = [_columns(name, grid[name], axis) for axis, name in enumerate(grid)]
            self.columns = [column for columns, _ in axes for column in columns]
            self.shape = grid.shape
            self._structures, self._names = [structure for _, structure in axes], list(grid)
        else:
            raise TypeError("a Grid must be the only parameter of a sweep: add the rest as axes")
        self.count = math.prod(self.shape)
        stated = [each.rows.dtype for each in self.columns if not each.is_weak]
        common_dtype([dtype for dtype in stated if dtype.kind == "f"])  # warns of lost precision

    def fits(self, tree: Any) -> bool:
        """Whether a pytree has a row for each instance."""
        leaves = jax.tree.leaves(tree, is_leaf=_is_nested_numbers)
        return all(np.shape(leaf)[: len(self.shape)] == self.shape for leaf in leaves)

    def read(self, start: int, stop: int, size: int) -> list[np.ndarray]:
        """The instances from `start` to `stop`, repeated to fill `size` rows."""
        if len(self.shape) == 1 and stop - start == size:
            return [column.read(slice(start, stop)) for column in self.columns]
        instances = start + np.arange(size) % (stop - start)
        places = np.unravel_index(instances, self.shape)
        return [column.read(places[column.axis]) for column in self.columns]

    def call(self, function: Any, rows: list[Any]) -> Any:
        """`function` of one instance, given its row of each column."""
        leaves = (
            row if column.key_kind is None else jax.random.wrap_key_data(row, impl=column.key_kind)
            for column, row in zip(self.columns, rows, strict=True)
        )
        trees = [
            each.unflatten([next(leaves) for _ in range(each.num_leaves)])
            for each in self._structures
        ]
        if self._names is None:
            return function(*trees[0])
        return function(**dict(zip(self._names, trees, strict=True)))


def traced_error(name: str) -> TypeError:
    return TypeError(
        f"{name} is traced, but sweep runs on the host, outside jit, vmap and grad. Inside those, "
        "use jax.vmap of solve."
    )


def _host_array(name: str, value: Any) -> np.ndarray:
    return np.asarray(value if np.iscomplexobj(value) else as_array(name, value))


def _columns(name: str, tree: Any, axis: int = 0) -> tuple[list[Column], Any]:
    leaves, structure = jax.tree.flatten_with_path(
        tree,
        is_leaf=lambda part: _is_nested_numbers(part) and (name != "params" or part is not tree),
    )
    if not leaves:
        raise ValueError(f"{name} must hold at least one array with a row for each instance")
    return [Column(name + jax.tree_util.keystr(path), x, axis) for path, x in leaves], structure


def _length(columns: list[Column]) -> int:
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
