"""Solve a stack that is divided among devices: each device takes the instances that it holds."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jax.sharding import NamedSharding, PartitionSpec

from jaxcp._base.pytree import is_concrete
from jaxcp._xla.target import target


def shard_by_shard(kernel: Callable[[Any], Any], stack: Any) -> Any:
    """`kernel(stack)`, with no exchange between devices inside it, which native kernels forbid."""
    shardings = [each for each in map(_sharding, jax.tree.leaves(stack)) if each is not None]
    if not shardings or target.value is not None:  # within a stage, all is on one device
        return kernel(stack)
    divided = [each for each in shardings if any(each.spec)]
    mesh = (divided or shardings)[0].mesh
    names: list[Any] = [None] * len(stack.shape)
    for sharding in divided:
        for axis, name in enumerate(tuple(sharding.spec)[: len(names)]):
            if names[axis] is None and not _spread(name) & set().union(*map(_spread, names)):
                names[axis] = name
    # Under `jit` automatic axes do not show, so take it that they divide the batch.
    is_hidden = not (divided or mesh.explicit_axes or is_concrete(stack))
    if is_hidden and names and mesh.size > 1 and stack.count and stack.shape[0] % mesh.size == 0:
        names[0] = mesh.axis_names
    if any(names):
        return _compiled_on_each_device(kernel, mesh, tuple(names), stack)
    if not mesh.explicit_axes:
        return jax.tree.map(_replicate, kernel(jax.tree.map(_replicate, stack)))
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        results = kernel(_reshard(stack, mesh, lambda _: PartitionSpec()))
        return _reshard(results, mesh, lambda _: PartitionSpec(*names))


def explicit_mesh(tree: Any) -> Any:
    """The abstract mesh of a tree whose types state how it is sharded, or None."""
    shardings = filter(None, map(_sharding, jax.tree.leaves(tree)))
    return next((each.mesh.abstract_mesh for each in shardings if each.mesh.explicit_axes), None)


def on_each_device(kernel: Callable[[Any], Any], mesh: Any, names: Any, stack: Any) -> Any:
    """`names` gives, for each axis of the stack, the axes of the mesh that divide it."""

    def spec(leaf: Array) -> PartitionSpec:
        lengths = leaf.shape[: len(names)]
        return PartitionSpec(*(x if n > 1 else None for x, n in zip(names, lengths, strict=True)))

    def share(leaf: Array) -> jax.ShapeDtypeStruct:
        shape = NamedSharding(mesh, spec(leaf)).shard_shape(leaf.shape)
        whole = jax.typeof(leaf).sharding.update(spec=PartitionSpec())
        return jax.ShapeDtypeStruct(shape, leaf.dtype, sharding=None if whole.mesh.empty else whole)

    # A user's function was traced outside `shard_map`, and cannot be replayed inside. So the
    # kernel is traced here too, on one device's share, and goes in as a closed program.
    shape = NamedSharding(mesh, PartitionSpec(*names)).shard_shape(stack.shape)
    local = jax.tree.map(share, stack)._replace(shape=shape)
    program, results = jax.make_jaxpr(kernel, return_shape=True)(local)
    flat = jax.shard_map(
        lambda stack: _closed.bind(*jax.tree.leaves(stack), program=program),
        mesh=mesh,
        in_specs=(jax.tree.map(spec, stack),),
        out_specs=PartitionSpec(*names),
        check_vma=False,
    )(_reshard(stack, mesh, spec) if mesh.explicit_axes else stack)
    return jax.tree.unflatten(jax.tree.structure(results), flat)


def _closed_types(*operands: Any, program: ClosedJaxpr) -> Any:
    here = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
    return [aval.update(sharding=here) for aval in program.out_avals], program.effects


def _lower_closed(context: Any, *operands: Any, program: ClosedJaxpr) -> Any:
    outside = context.replace(
        avals_in=program.in_avals, avals_out=program.out_avals, jaxpr_eqn_ctx=None
    )
    with jax.sharding.use_abstract_mesh(program.in_avals[0].sharding.mesh):
        return mlir.lower_fun(jaxpr_as_fun(program))(outside, *operands)


_closed = Primitive("jaxcp_closed")
_closed.multiple_results = True
_closed.def_effectful_abstract_eval(_closed_types)
mlir.register_lowering(_closed, _lower_closed)
_compiled_on_each_device = jax.jit(on_each_device, static_argnums=(0, 1, 2))


def _sharding(leaf: Any) -> NamedSharding | None:
    """None unless the leaf is on a mesh, outside any `shard_map`."""
    is_traced = isinstance(leaf, jax.core.Tracer)
    sharding = getattr(jax.typeof(leaf) if is_traced else leaf, "sharding", None)
    if not isinstance(sharding, NamedSharding) or sharding.mesh.empty or sharding.mesh.manual_axes:
        return None
    return sharding


def _replicate(leaf: Array) -> Array:
    if (sharding := _sharding(leaf)) is None:
        return leaf
    return lax.with_sharding_constraint(leaf, NamedSharding(sharding.mesh, PartitionSpec()))


def _reshard(tree: Any, mesh: Any, spec: Callable[[Array], PartitionSpec]) -> Any:
    return jax.tree.map(lambda leaf: jax.reshard(leaf, NamedSharding(mesh, spec(leaf))), tree)


def _spread(name: str | tuple[str, ...] | None) -> set[str]:
    return set() if name is None else {name} if isinstance(name, str) else set(name)
