"""The types with which `shard_map` tracks what differs from one device to the next."""

from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def varying_axes(tree: Any) -> frozenset[str]:
    """The axes of an enclosing `shard_map` along which any leaf differs from device to device."""
    leaves = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer))
    return frozenset().union(*(axes_of_type(jax.typeof(x)) for x in leaves))


def axes_of_type(aval: Any) -> frozenset[str]:
    return aval.manual_axis_type.varying


def declare_varying(value: Any, axes: frozenset[str]) -> Any:
    """The same value with another type. Unlike `lax.pcast`, its transpose sums nothing."""
    return value if varying_axes(value) == axes else _declare.bind(value, axes=axes)


def _declared_type(aval: Any, axes: frozenset[str]) -> Any:
    if aval.sharding.mesh.empty:
        aval = aval.update(sharding=aval.sharding.update(mesh=jax.sharding.get_abstract_mesh()))
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


def _transpose(cotangent: Any, value: Any, axes: frozenset[str]) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    return [declare_varying(cotangent, axes_of_type(value.aval))]


_declare = Primitive("jaxcp_declare_varying")
_declare.def_impl(lambda value, axes: value)
_declare.def_abstract_eval(_declared_type)
ad.deflinear2(_declare, _transpose)
batching.defvectorized(_declare)
mlir.register_lowering(_declare, lambda context, value, axes: [value])
