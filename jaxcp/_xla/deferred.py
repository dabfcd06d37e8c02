"""Rare work, which a program on this process's CPU leaves uncompiled until it is first needed."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxcp._base.pytree import is_concrete
from jaxcp._xla.compiling import compiled
from jaxcp._xla.host import call_jax
from jaxcp._xla.stack import Stack, revise_instances
from jaxcp._xla.target import defers, on_cpu

_GROUP_ENTRIES, _LARGEST_GROUP = 2**17, 256


def defer(is_needed: Array, function: Callable[..., Any], otherwise: Any, *arguments: Any) -> Any:
    """`function(*arguments) if is_needed else otherwise`, in a stage whose target defers.

    The host calls `function` with values, as outside `jit`. It must close over no traced value.
    """
    on_host = partial(call_jax, function, otherwise, *arguments)
    return lax.cond(is_needed, on_host, lambda: otherwise)


def revise_rarely(
    function: Callable[[Any, Any], Any], stack: Stack, results: Any, chosen: Array
) -> Any:
    """`revise_instances`, deferred where that is possible. `function` is static under `jit`."""
    if is_concrete(chosen) or not defers():
        return _revise(function, stack, results, chosen)
    return defer(chosen.any(), partial(_revise_on_host, function), results, stack, results, chosen)


def revise_in_groups(function: Callable[..., Any], stack: Stack, results: Any, chosen: Any) -> Any:
    """`function(stack, results, chosen)`, which revises the chosen results, for known values.

    A CPU gathers the chosen instances into groups of a fixed size. So the others are not copied,
    and one program serves batches of every length.
    """
    if stack.count <= 1 or not on_cpu():
        return function(stack, results, chosen)
    depth, positions = len(stack.shape), np.flatnonzero(chosen)
    entries = sum(leaf.size for leaf in jax.tree.leaves(stack.example()))
    size = min(max(_GROUP_ENTRIES // max(entries, 1), 2), _LARGEST_GROUP)
    revised = jax.tree.map(np.array, results)

    def gather(indices: Any, leaf: Any) -> np.ndarray:
        leaf, own = np.asarray(leaf), leaf.shape[depth:]
        if math.prod(leaf.shape[:depth]) == 1:
            return leaf.reshape(1, *own)
        return np.broadcast_to(leaf, (*stack.shape, *own))[indices]

    # With nothing chosen, one idle group still compiles the program.
    for first in range(0, max(len(positions), 1), size):
        members = positions[first : first + size]
        indices = np.unravel_index(np.pad(members, (0, size - len(members))), stack.shape)
        tree, old = jax.tree.map(partial(gather, indices), (stack.tree, revised))
        new = function(Stack(tree, (size,)), old, np.arange(size) < len(members))
        for whole, part in zip(*map(jax.tree.leaves, (revised, new)), strict=True):
            whole[np.unravel_index(members, stack.shape)] = np.asarray(part)[: len(members)]
    return jax.tree.map(_placed_like, revised, results)


def _placed_like(new: np.ndarray, old: Any) -> Any:
    if isinstance(old, np.ndarray):
        return new
    return jax.device_put(new, old.sharding if old.committed else None)


def _revise_on_host(function: Callable[[Any, Any], Any], *arguments: Any) -> Any:
    return revise_in_groups(partial(_revise, function), *arguments)


_revise = compiled(revise_instances)
