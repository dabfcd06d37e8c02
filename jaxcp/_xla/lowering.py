"""Fit a kernel to the devices that it will run on, which under `jit` only lowering knows.

A primitive holds the program for the likeliest target. Lowering traces the kernel anew if the
target is another, or if the batch can be divided among several devices.
"""

import dataclasses
import traceback
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, AxisType

from jaxcp._base.pytree import is_concrete, is_eager
from jaxcp._xla.function import is_tied_to_devices
from jaxcp._xla.sharding import on_each_device
from jaxcp._xla.target import (
    ACCELERATOR,
    CPU,
    DEFERRING_CPU,
    EXPORTED_CPU,
    Target,
    callbacks_are_harmless,
    target,
)

_AXIS = "instances"
_FEW_INSTANCES, _FEW_ENTRIES = 16, 2000


@dataclasses.dataclass(frozen=True)
class _Source:
    """What a program was traced from. The program stands for it in comparisons."""

    kernel: Callable[[Any], Any] = dataclasses.field(compare=False, repr=False)
    structure: Any = dataclasses.field(compare=False, repr=False)
    may_defer: bool
    traced_for: Target


def for_its_target(kernel: Callable[[Any], Any], stack: Any, may_defer: bool) -> Any:
    """`kernel(stack)`, during which `target` is set. Derivatives and `vmap` must not reach it."""
    if target.value is not None:
        return kernel(stack)
    leaves, structure = jax.tree.flatten(stack)
    may_defer = may_defer and not is_tied_to_devices(stack)
    if is_concrete(leaves) and is_eager():
        placed = (x for x in leaves if isinstance(x, Array) and x.committed)
        platform = next((next(iter(x.devices())).platform for x in placed), _default_platform())
        with target(_local_target(platform, may_defer)):
            return kernel(stack)
    likeliest = _local_target(_default_platform(), may_defer and callbacks_are_harmless())
    with target(likeliest):
        program, results = jax.make_jaxpr(kernel, return_shape=True)(stack)
    source = _Source(kernel, structure, may_defer, likeliest)
    flat = _stage.bind(*leaves, program=program, source=source)
    return jax.tree.unflatten(jax.tree.structure(results), flat)


def _default_platform() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def _local_target(platform: str, defers: bool) -> Target:
    if platform != "cpu":
        return ACCELERATOR
    return DEFERRING_CPU if defers else CPU


def _is_small_loop_body(stack: Any) -> bool:
    """Whether a call to the host at each turn of a `scan` would take longer than the work itself.

    JAX does not say whether it is lowering a loop, so this looks at the calling frames.
    """
    if jax.export.is_symbolic_dim(stack.count) or stack.count >= _FEW_INSTANCES:
        return False
    entries = sum(leaf.size for leaf in jax.tree.leaves(stack.example()))
    callers = (frame.f_code.co_name for frame, _ in traceback.walk_stack(None))
    return entries < _FEW_ENTRIES and "_while_lowering" in callers


def _lower(
    platform: str, context: Any, *operands: Any, program: ClosedJaxpr, source: _Source
) -> Any:
    module, stack = context.module_context, source.structure.unflatten(context.avals_in)
    # A host that paused to compile could outlast the others' patience in a collective.
    defers = source.may_defer and callbacks_are_harmless() and jax.process_count() == 1
    kind = _local_target(platform, defers and not _is_small_loop_body(stack))
    if platform == "cpu" and (module.lowering_parameters.for_export or len(module.platforms) > 1):
        kind = EXPORTED_CPU

    devices = getattr(module.axis_context, "num_devices", 1)
    # A visible mesh has been dealt with. One that only `in_shardings` brings divides the batch.
    is_hidden = devices > 1 and all(x.sharding.mesh.empty for x in context.avals_in)
    length = stack.shape[0] if stack.shape else 0
    is_divided = is_hidden and isinstance(length, int) and length > 0 and length % devices == 0

    def kernel(stack: Any) -> Any:
        with target(kind):
            return source.kernel(stack)

    def run(*leaves: Array) -> list[Array]:
        stack = source.structure.unflatten(leaves)
        if is_divided:
            mesh = AbstractMesh((devices,), (_AXIS,), (AxisType.Auto,))
            names = _AXIS, *[None] * (len(stack.shape) - 1)
            return jax.tree.leaves(on_each_device(kernel, mesh, names, stack))
        return jax.tree.leaves(kernel(stack))

    is_as_traced = kind is source.traced_for and not is_divided
    return mlir.lower_fun(jaxpr_as_fun(program) if is_as_traced else run)(context, *operands)


def _run(*leaves: Array, program: ClosedJaxpr, source: _Source) -> list[Array]:
    stack = source.structure.unflatten(leaves)
    return jax.tree.leaves(for_its_target(source.kernel, stack, source.may_defer))


_stage = Primitive("jaxcp_stage")
_stage.multiple_results = True
_stage.def_impl(_run)
_stage.def_effectful_abstract_eval(lambda *_, program, source: (program.out_avals, program.effects))
mlir.register_lowering(_stage, partial(_lower, "accelerator"))
mlir.register_lowering(_stage, partial(_lower, "cpu"), platform="cpu")
