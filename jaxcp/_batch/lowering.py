"""Fit a kernel to the devices that it will run on, which under `jit` only lowering knows.

A primitive holds the program for the default device. Lowering traces the kernel anew if the
platform is another, or if the batch can be divided among several devices.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jax.sharding import AbstractMesh, AxisType

from jaxcp._base.pytree import is_concrete, is_eager
from jaxcp._base.target import ACCELERATOR, CPU, target, target_of
from jaxcp._batch.sharding import on_each_device

_AXIS = "instances"


@dataclasses.dataclass(frozen=True)
class _Source:
    """What a program was traced from. The program stands for it in comparisons."""

    kernel: Callable[[Any], Any] = dataclasses.field(compare=False, repr=False)
    structure: Any = dataclasses.field(compare=False, repr=False)
    traced_for: str


def for_its_target(kernel: Callable[[Any], Any], stack: Any) -> Any:
    """`kernel(stack)`, during which `target` is set. Derivatives and `vmap` must not reach it."""
    if target.value is not None:
        return kernel(stack)
    leaves, structure = jax.tree.flatten(stack)
    if is_concrete(leaves) and is_eager():
        placed = (x for x in leaves if isinstance(x, Array) and x.committed)
        with target(
            target_of(next((next(iter(x.devices())).platform for x in placed), _default()))
        ):
            return kernel(stack)
    source = _Source(kernel, structure, target_of(_default()))
    with target(source.traced_for):
        program, results = jax.make_jaxpr(kernel, return_shape=True)(stack)
    flat = _stage.bind(*leaves, program=program, source=source)
    return jax.tree.unflatten(jax.tree.structure(results), flat)


def _default() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


def _lower(kind: str, context: Any, *operands: Any, program: ClosedJaxpr, source: _Source) -> Any:
    devices = getattr(context.module_context.axis_context, "num_devices", 1)
    stack = source.structure.unflatten(context.avals_in)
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

    is_as_traced = kind == source.traced_for and not is_divided
    return mlir.lower_fun(jaxpr_as_fun(program) if is_as_traced else run)(context, *operands)


def _run(*leaves: Array, program: ClosedJaxpr, source: _Source) -> list[Array]:
    return jax.tree.leaves(for_its_target(source.kernel, source.structure.unflatten(leaves)))


_stage = Primitive("jaxcp_stage")
_stage.multiple_results = True
_stage.def_impl(_run)
_stage.def_effectful_abstract_eval(lambda *_, program, source: (program.out_avals, program.effects))
mlir.register_lowering(_stage, partial(_lower, ACCELERATOR))
mlir.register_lowering(_stage, partial(_lower, CPU), platform="cpu")
