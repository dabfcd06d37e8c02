"""How the pytrees of an `MCP`, its unknowns, bounds and arguments, become flat arrays."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._base.inputs import as_array, cast, floating_arrays, on_device, shape_error


class Layout:
    """How a pytree of unknowns maps to one flat vector."""

    structure: Any

    def __init__(self, tree: Any) -> None:
        self.leaves, self.structure = jax.tree.flatten(tree, is_leaf=_is_numbers)
        self.shapes = [as_array("z0", leaf).shape for leaf in self.leaves]
        if not self.leaves:
            raise ValueError(f"z0 must hold at least one array, but is {tree!r}")

    def restore(self, flat: Array) -> Any:
        if self.shapes == [flat.shape]:
            return self.structure.unflatten([flat])
        parts = jnp.split(flat, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        return self.structure.unflatten(map(jnp.reshape, parts, self.shapes))

    def flatten_result(self, value: Any, name: str = "f") -> Array:
        try:
            parts = self.structure.flatten_up_to(value)
            parts = [jnp.asarray(part) for part in parts]
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} returned {jax.tree.structure(value)}, but z0's {self.structure} was "
                "expected"
            ) from None
        for part, shape in zip(parts, self.shapes, strict=True):
            if jnp.squeeze(part).shape != tuple(length for length in shape if length != 1):
                raise shape_error(f"the result of {name}", part.shape, f"z0's shape {shape}")
        return _concatenate(parts)

    def flatten_bound(self, name: str, bound: Any, dtype: Any) -> Array | None:
        if bound is None:
            return None
        try:
            parts = self._spread(bound)
        except ValueError:
            raise ValueError(
                f"{name} is {jax.tree.structure(bound)}, but a scalar or z0's {self.structure} "
                "was expected"
            ) from None
        arrays = []
        for part, shape in zip(parts, self.shapes, strict=True):
            array = cast(as_array(name, part), dtype)
            array = array.reshape(shape) if array.shape == (*shape, 1) else array
            xp = np if isinstance(array, np.ndarray) else jnp
            try:
                arrays.append(xp.broadcast_to(array, shape))
            except (TypeError, ValueError):
                raise shape_error(name, array.shape, f"a scalar or z0's shape {shape}") from None
        return _concatenate(arrays)

    def _spread(self, bound: Any) -> list[Any]:
        """One entry of `bound`, a prefix of the unknowns' tree, for each of their leaves."""
        if self.structure.num_nodes == 1:
            return [bound]
        try:
            return self.structure.flatten_up_to(bound)
        except ValueError:
            prefix: Any
            given, prefix = jax.tree.flatten(bound, is_leaf=_is_numbers)
            groups = prefix.flatten_up_to(self.structure.unflatten(range(len(self.leaves))))
            return [
                x for x, group in zip(given, groups, strict=True) for _ in jax.tree.leaves(group)
            ]


def _is_numbers(value: Any) -> bool:
    """A list or plain tuple of Python numbers is one array, and not a tree of scalars."""
    if type(value) not in (list, tuple) or not value:
        return False
    return all(isinstance(x, int | float | np.generic) for x in value) or (
        all(map(_is_numbers, value)) and len({len(row) for row in value}) == 1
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
            return Layout(jax.tree.map(_zeros_like, bound, is_leaf=_is_numbers))
    raise ValueError("solve needs z0 for an MCP: a start, which also gives z its structure")


class Arguments:
    """Floats and arrays are data. Integers, strings and the like may shape the program."""

    def __init__(self, args: tuple[Any, ...]) -> None:
        self._leaves, self._structure = jax.tree.flatten(args)
        self.data = {
            f"args[{i}]": leaf
            for i, leaf in enumerate(self._leaves)
            if isinstance(leaf, float | np.ndarray | np.generic | jax.Array)
        }

    def restore(self, data: dict[str, Any]) -> Any:
        leaves = [data.get(f"args[{i}]", leaf) for i, leaf in enumerate(self._leaves)]
        return jax.tree.unflatten(self._structure, leaves)


def flat_inputs(layout: Layout, arguments: Arguments) -> tuple[Array, dict[str, Any]]:
    """The start as one vector, and the arguments' data, with all floats in one dtype."""
    data, parts = arguments.data, {f"z0[{i}]": leaf for i, leaf in enumerate(layout.leaves)}
    floats = {k: v for k, v in data.items() if jnp.issubdtype(jnp.result_type(v), jnp.floating)}
    arrays = floating_arrays(**parts, **floats)
    origin = _concatenate([arrays[name] for name in parts])
    return origin, {name: on_device(arrays.get(name, value)) for name, value in data.items()}
