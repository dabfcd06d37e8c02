"""How the pytrees of an `MCP`, its unknowns, bounds and arguments, become flat arrays."""

import difflib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._base.inputs import as_array, cast, floating_arrays, on_device, shape_error, unlabelled
from jaxcp._base.labels import advice_on_tracers, is_numbers, is_table
from jaxcp._problems.tables import with_tables

_DEFAULT_BOUNDS = {"lower": 0.0, "upper": math.inf}


class Layout:
    """How a pytree of unknowns maps to one flat vector."""

    structure: Any

    def __init__(self, tree: Any) -> None:
        found, self.structure = jax.tree.flatten_with_path(tree, is_leaf=is_numbers)
        if not found:
            raise ValueError(f"z0 must hold at least one array, but is {tree!r}")
        self.paths, self.leaves = zip(*found, strict=True)
        self.keys = [jax.tree_util.keystr(path) for path in self.paths]
        self.shapes = [
            as_array(f"z0{key}", leaf).shape
            for key, leaf in zip(self.keys, self.leaves, strict=True)
        ]

    def restore(self, flat: Array) -> Any:
        if self.shapes == [flat.shape]:
            return self.structure.unflatten([flat])
        parts = jnp.split(flat, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        return self.structure.unflatten(map(jnp.reshape, parts, self.shapes))

    def flatten_result(self, value: Any, name: str = "f") -> Array:
        arrays, parts = [], self._parts(f"the result of {name}", value, None)
        for (where, part), key, shape in zip(parts, self.keys, self.shapes, strict=True):
            # A Python number must stay weak, or it would widen a problem in float32.
            array = jnp.asarray(part if isinstance(part, float) else as_array(where, part))
            if jnp.squeeze(array).shape != tuple(length for length in shape if length != 1):
                raise shape_error(where, array.shape, f"z0{key}'s shape {shape}")
            arrays.append(array)
        return _concatenate(arrays)

    def flatten_bound(
        self, name: str, bound: Any, dtype: Any, default: float | None = None
    ) -> Array | None:
        """`default` is for what a dictionary leaves out, if that differs from an `MCP`'s."""
        if bound is None:
            return None
        default = _DEFAULT_BOUNDS[name] if default is None else default
        arrays, parts = [], self._parts(name, bound, default)
        for (where, part), key, shape in zip(parts, self.keys, self.shapes, strict=True):
            array = cast(as_array(where, part), dtype)
            array = array.reshape(shape) if array.shape == (*shape, 1) else array
            xp = np if isinstance(array, np.ndarray) else jnp
            try:
                arrays.append(xp.broadcast_to(array, shape))
            except (TypeError, ValueError):
                expected = f"a scalar or z0{key}'s shape {shape}"
                raise shape_error(where, array.shape, expected) from None
        return _concatenate(arrays)

    def _parts(self, name: str, tree: Any, default: float | None) -> Iterator[tuple[str, Any]]:
        return _matched(name, tree, self.structure.unflatten(self.keys), default)


def _matched(name: str, tree: Any, like: Any, default: float | None) -> Iterator[tuple[str, Any]]:
    """The name and the part of `tree` for each leaf of `like`.

    Given a default, a dictionary may leave keys out, and one array may stand for several.
    """
    if isinstance(like, str):
        yield name, tree
        return
    level: Any
    children, level = jax.tree.flatten_with_path(like, is_leaf=lambda node: node is not like)
    if isinstance(like, Mapping) and (isinstance(tree, Mapping) or _is_indexed_by(tree, like)):
        _require_keys(name, list(tree.keys()), list(like), complete=default is None)
        keys = level.unflatten(range(len(children)))
        parts = [tree.get(key, default) for key in sorted(keys, key=keys.get)]
    else:
        try:
            parts = level.flatten_up_to(tree)
        except (TypeError, ValueError):
            if default is None or not (is_numbers(tree) or jax.tree_util.all_leaves([tree])):
                raise ValueError(
                    f"{name} is {jax.tree.structure(tree)}, but z0's {jax.tree.structure(like)} "
                    "was expected"
                ) from None
            yield from ((name, tree) for _ in jax.tree.leaves(like))
            return
    for (path, child), part in zip(children, parts, strict=True):
        if child is not None:
            yield from _matched(name + jax.tree_util.keystr(path), part, child, default)


def _is_indexed_by(table: Any, keys: Mapping[Any, Any]) -> bool:
    return is_table(table) and hasattr(table, "keys") and any(key in table for key in keys)


def _require_keys(name: str, given: list[Any], known: list[Any], *, complete: bool) -> None:
    names, present = {str(key): key for key in known}, set(given)
    for key in sorted(present.difference(known), key=str):
        close = difflib.get_close_matches(str(key), names, n=1)
        hint = f"Did you mean {names[close[0]]!r}?" if close else f"It has {known[:20]}."
        raise ValueError(f"{name} has the key {key!r}, which z0 lacks. {hint}")
    if complete and (missing := [repr(key) for key in known if key not in present]):
        raise ValueError(
            f"{name} lacks {', '.join(missing)}: each unknown in z0 needs a row under its own key"
        )


def _zeros_like(value: Any) -> np.ndarray:
    """Also for a traced value, whose entries NumPy cannot read."""
    like = value if isinstance(value, jax.Array) else np.asarray(value)
    return np.zeros(like.shape, like.dtype)


def _concatenate(arrays: list[Any]) -> Array:
    flat = [array.reshape(-1) for array in arrays]
    if len(flat) == 1:
        return on_device(flat[0])
    xp = np if all(isinstance(array, np.ndarray) for array in flat) else jnp
    return on_device(xp.concatenate(flat))


def unknowns(z0: Any, lower: Any, upper: Any) -> Layout:
    if z0 is not None:
        return Layout(z0)
    for bound in lower, upper:
        if bound is not None and any(np.ndim(leaf) for leaf in Layout(bound).leaves):
            return Layout(jax.tree.map(_zeros_like, bound, is_leaf=is_numbers))
    raise ValueError("solve needs z0 for an MCP: a start, which also gives z its structure")


class Arguments:
    """Floats, arrays and tables are data. Integers, strings and the like may shape the program."""

    def __init__(self, args: tuple[Any, ...]) -> None:
        found, self._structure = jax.tree.flatten_with_path(args)
        self.leaves = {f"args{jax.tree_util.keystr(path)}": leaf for path, leaf in found}
        self.data = {
            name: value
            for name, leaf in self.leaves.items()
            if isinstance(value := unlabelled(leaf), float | np.ndarray | np.generic | jax.Array)
        }

    def restore(self, data: dict[str, Any]) -> Any:
        leaves = [data.get(name, leaf) for name, leaf in self.leaves.items()]
        return jax.tree.unflatten(self._structure, leaves)


def flat_function(
    f: Callable[..., Any], layout: Layout, arguments: Arguments
) -> Callable[[Array, dict[str, Any]], Array]:
    """f, from a vector and the arguments' data to a vector."""
    tables = {name: x for name, x in arguments.leaves.items() if is_table(x)}

    def call(z: Array, data: dict[str, Any]) -> Array:
        with advice_on_tracers():
            return layout.flatten_result(f(layout.restore(z), *arguments.restore(data)))

    return with_tables(call, tables) if tables else call


def flat_inputs(layout: Layout, arguments: Arguments) -> tuple[Array, dict[str, Any]]:
    """The start as one vector, and the arguments' data, with all floats in one dtype."""
    data = arguments.data
    parts = {f"z0{key}": leaf for key, leaf in zip(layout.keys, layout.leaves, strict=True)}
    floats = {k: v for k, v in data.items() if jnp.issubdtype(jnp.result_type(v), jnp.floating)}
    arrays = floating_arrays(**parts, **floats)
    origin = _concatenate([arrays[name] for name in parts])
    return origin, {name: on_device(arrays.get(name, value)) for name, value in data.items()}
