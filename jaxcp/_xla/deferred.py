"""Rare work, which a program on this process's CPU leaves uncompiled until it is first needed."""

from collections.abc import Callable
from functools import partial
from typing import Any

from jax import Array, lax

from jaxcp._base.pytree import is_concrete
from jaxcp._xla.compiling import compiled
from jaxcp._xla.host import call_jax
from jaxcp._xla.stack import Stack, revise_instances
from jaxcp._xla.target import defers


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
    return defer(chosen.any(), partial(_revise, function), results, stack, results, chosen)


_revise = compiled(revise_instances)
