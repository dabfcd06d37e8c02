"""Call a function of one instance inside `shard_map`, or on a mesh with explicit axes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array, lax

from jaxcp._xla.function import Function
from jaxcp._xla.sharding import explicit_mesh
from jaxcp._xla.varying import declare_varying, varying_axes


def is_on_mesh(data: Any) -> bool:
    return bool(varying_axes(data)) or explicit_mesh(data) is not None


def call_on_mesh(function: Callable[..., Any], static: Any, *data: Any) -> Any:
    """`function(static, *data)`, for data that `is_on_mesh`. The function must not communicate."""
    if varying_axes(data):
        return _call_in_shard_map(function, static, *data)
    # `jit` records the mesh, so a derivative rule, which runs later, sees it too.
    with jax.sharding.use_abstract_mesh(explicit_mesh(data)):
        return _call_replicated(function, static, *data)


@partial(jax.jit, static_argnums=(0, 1))
def _call_replicated(function: Callable[..., Any], static: Any, *data: Any) -> Any:
    """A batch may be divided among devices, but each instance is kept whole."""
    return function(static, *jax.reshard(data, jax.sharding.PartitionSpec()))


@partial(jax.jit, static_argnums=(0, 1))
def _call_in_shard_map(function: Callable[..., Any], static: Any, *data: Any) -> Any:
    """`shard_map` wants each loop to say what differs between devices. The function is told that
    nothing does, and its results are declared to differ."""
    axes = varying_axes(data)

    def hide(part: Any) -> Any:
        # The gradient of shared data is summed over the devices here, or else inside a Function.
        summed = axes - part.varying_axes if isinstance(part, Function) else axes

        def one(x: Array) -> Array:
            x = lax.pcast(x, tuple(sorted(summed - varying_axes(x))), to="varying")
            return declare_varying(x, frozenset())

        return jax.tree.map(one, part)

    hidden = jax.tree.map(hide, data, is_leaf=lambda x: isinstance(x, Function))
    return jax.tree.map(lambda x: declare_varying(x, axes), function(static, *hidden))
