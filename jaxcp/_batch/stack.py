"""Batches as one flat stack of instances, however the user's `vmap`s were nested."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxcp._base.native import native, native_on_cpu
from jaxcp._base.pytree import Node, is_concrete
from jaxcp._batch.sharding import shard_by_shard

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
            if length > 1:
                row = row * length + index // math.prod(self.shape[axis + 1 :]) % length
        return row

    def example(self) -> Any:
        """The shapes and dtypes of one instance."""
        depth = len(self.shape)
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[depth:], x.dtype), self.tree)


def on_stacks(kernel: partial[Any]) -> Callable[[Any], Any]:
    """A function of one instance that hands every enclosing `vmap` to `kernel` as one stack.

    The leaves that `kernel` returns have the stack's shape as their leading axes. Derivatives
    must not reach the result: put it inside a custom derivative rule.
    """

    def at_shape(shape: tuple[int, ...], tree: Any) -> Any:
        if is_concrete(tree):
            return shard_by_shard(kernel, Stack(tree, shape))
        function = custom_vmap(lambda tree: shard_by_shard(kernel, Stack(tree, shape)))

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
        results = (native_on_cpu(function) if is_native else function)(stack.instance(0))
        return jax.tree.map(lambda x: x.reshape(*stack.shape, *x.shape), results)
    lanes = min(lanes, count)

    def walk(stack: Stack) -> Any:
        def tile(number: Array, results: Any) -> Any:
            # The last tile overlaps the one before, so that none is ragged.
            first = number if lanes == 1 else jnp.minimum(number * lanes, count - lanes)
            done = _group(lambda index: function(stack.instance(index)), first + _range(lanes))
            return jax.tree.map(partial(_write, first), results, done)

        tiles = jnp.int32(-(-count // lanes))
        return lax.fori_loop(jnp.int32(0), tiles, tile, _blank(function, stack, (count,)))

    def at_once(stack: Stack) -> Any:
        return _group(lambda index: function(stack.instance(index)), _range(count))

    results = lax.platform_dependent(
        stack, cpu=native(walk) if is_native else walk, default=at_once
    )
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
    lanes = min(count, revision_lanes())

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


def revision_lanes() -> int:
    """How many instances are revised together. It affects speed alone.

    Asking `lax.platform_dependent` instead would trace every fallback twice.
    """
    return 1 if jax.default_backend() == "cpu" else _ACCELERATOR_GROUP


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
