"""Batches as one flat stack of instances, however the user's `vmap`s were nested."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcp._base.pytree import Node, is_concrete
from jaxcp._xla.lowering import for_its_target
from jaxcp._xla.native import native
from jaxcp._xla.sharding import shard_by_shard
from jaxcp._xla.target import on_cpu, precompiling

_ACCELERATOR_GROUP = 256


class Stack(Node):
    """A pytree whose leaves have one leading axis for each axis of `shape`.

    A leaf that is shared along an axis has length one there, so it is never copied.
    """

    _static = ("shape",)
    tree: Any
    shape: tuple[int, ...]

    def __init__(self, tree: Any, shape: tuple[int, ...]) -> None:
        self._assign(tree=tree, shape=shape)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def instance(self, index: Array | int) -> Any:
        """The data of one instance, counted in row-major order."""
        depth = len(self.shape)

        def take(leaf: Array) -> Array:
            own = leaf.shape[:depth]
            if math.prod(own) == 1:
                return leaf.reshape(leaf.shape[depth:])
            row = index if own == self.shape else self._row(index, own)
            rows = leaf.reshape(math.prod(own), *leaf.shape[depth:])
            return lax.dynamic_index_in_dim(rows, row, keepdims=False, allow_negative_indices=False)

        return jax.tree.map(take, self.tree)

    def _row(self, index: Array | int, own: tuple[int, ...]) -> Array | int:
        row: Array | int = 0
        for axis, length in enumerate(own):
            if length != 1:
                row = row * length + index // math.prod(self.shape[axis + 1 :]) % length
        return row

    def map(self, function: Callable[[Any], Any]) -> Any:
        """`function` of all instances at once, by a `vmap` for each axis."""
        if not self.shape:
            return function(self.tree)
        leaves, structure = jax.tree.flatten(self.tree)
        axes = [None if x.shape[0] == 1 else 0 for x in leaves]

        def inner(leaves: list[Array]) -> Any:
            return Stack(jax.tree.unflatten(structure, leaves), self.shape[1:]).map(function)

        return jax.vmap(inner, (axes,), axis_size=self.shape[0])(
            [x[0] if x.shape[0] == 1 else x for x in leaves]
        )

    def example(self) -> Any:
        """The shapes and dtypes of one instance."""
        depth = len(self.shape)
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[depth:], x.dtype), self.tree)


@dataclasses.dataclass(frozen=True)
class _Fitted:
    """A kernel that compares by its parts, so that `jit` recognises it."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    may_defer: bool

    def __call__(self, stack: Stack) -> Any:
        return for_its_target(partial(self.function, *self.arguments), stack, self.may_defer)


def on_stacks(kernel: partial[Any]) -> Callable[[Any], Any]:
    """A function of one instance that hands every enclosing `vmap` to `kernel` as one stack.

    The leaves that `kernel` returns have the stack's shape as their leading axes. Derivatives
    must not reach the result: put it inside a custom derivative rule.
    """

    fitted = _Fitted(kernel.func, kernel.args, not precompiling.value)

    def at_shape(shape: tuple[int, ...], tree: Any) -> Any:
        if is_concrete(tree):
            return shard_by_shard(fitted, Stack(tree, shape))
        function = custom_vmap(lambda tree: shard_by_shard(fitted, Stack(tree, shape)))

        @function.def_vmap
        def add_axis(size: int, batched: list[Any], tree: Any) -> tuple[Any, Any]:
            tree = jax.tree.map(
                lambda x, mapped: x if mapped else jnp.asarray(x)[None], tree, batched[0]
            )
            result = at_shape((size, *shape), tree)
            return result, jax.tree.map(lambda _: True, result)

        return function(tree)

    return partial(at_shape, ())


def map_instances(
    function: Callable[[Any], Any], stack: Stack, *, lanes: int = 1, is_native: bool = False
) -> Any:
    """`function` of every instance, with the stack's shape as the results' leading axes.

    A CPU walks the stack `lanes` instances at a time, so that the work stays in cache and a slow
    instance delays few others. An accelerator takes them all at once.
    """
    count = stack.count
    if count == 0:
        return _blank(function, stack, stack.shape)
    if count == 1:
        results = (native(function) if is_native else function)(stack.instance(0))
        return jax.tree.map(lambda x: x.reshape(*stack.shape, *x.shape), results)
    if not on_cpu():
        return stack.map(function)
    lanes = 1 if jax.export.is_symbolic_dim(count) else min(lanes, count)

    def walk(stack: Stack) -> Any:
        def tile(number: Array, results: Any) -> Any:
            # The last tile overlaps the one before, so that none is ragged.
            first = number if lanes == 1 else jnp.minimum(number * lanes, count - lanes)
            done = _group(lambda index: function(stack.instance(index)), first + _range(lanes))
            return jax.tree.map(partial(_write, first), results, done)

        tiles = jnp.asarray((count + lanes - 1) // lanes, jnp.int32)
        return lax.fori_loop(jnp.int32(0), tiles, tile, _blank(function, stack, (count,)))

    results = (native(walk) if is_native else walk)(stack)
    return jax.tree.map(lambda x: x.reshape(*stack.shape, *x.shape[1:]), results)


def revise_instances(
    function: Callable[[Any, Any], Any], stack: Stack, results: Any, chosen: Array
) -> Any:
    """Replace the result of each chosen instance by `function(instance, result)`.

    Only the chosen pay, which a `cond` under `vmap` cannot offer.
    """
    count, depth = stack.count, len(stack.shape)
    if count == 0:
        return results
    results = jax.tree.map(lambda x: x.reshape(count, *x.shape[depth:]), results)
    chosen = chosen.reshape(count)
    lanes = 1 if on_cpu() else _ACCELERATOR_GROUP
    lanes = lanes if jax.export.is_symbolic_dim(count) else min(count, lanes)

    def revise(queue: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
        position, results = state

        def one(index: Array) -> Any:
            return function(stack.instance(index), jax.tree.map(lambda x: x[index], results))

        # A short last group repeats its last member.
        indices = queue[jnp.minimum(position + _range(lanes), total - 1)]
        revised = _group(one, indices)
        return position + lanes, jax.tree.map(lambda x, y: x.at[indices].set(y), results, revised)

    total = chosen.sum(dtype=jnp.int32)
    queue = lax.cond(total > 0, _positions, lambda _: jnp.zeros(count, jnp.int32), chosen)
    _, results = lax.while_loop(
        lambda state: state[0] < total, partial(revise, queue), (jnp.int32(0), results)
    )
    return jax.tree.map(lambda x: x.reshape(*stack.shape, *x.shape[1:]), results)


def _positions(chosen: Array) -> Array:
    return jnp.argsort(~chosen, stable=True).astype(jnp.int32)


def _range(length: int) -> Array:
    return jnp.arange(length, dtype=jnp.int32)


def _group(function: Callable[[Array], Any], indices: Array) -> Any:
    """`vmap`, except that a lone instance keeps its real branches."""
    if len(indices) == 1:
        return jax.tree.map(lambda x: x[None], function(indices[0]))
    return jax.vmap(function)(indices)


def _write(first: Array, whole: Array, part: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(whole, part, first, 0, allow_negative_indices=False)


def _blank(function: Callable[[Any], Any], stack: Stack, shape: tuple[int, ...]) -> Any:
    example = jax.eval_shape(function, stack.example())
    return jax.tree.map(lambda x: jnp.zeros((*shape, *x.shape), x.dtype), example)
