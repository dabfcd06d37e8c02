"""Have XLA compile a whole function, loops included, into one piece of CPU machine code.

By default XLA's CPU runtime dispatches every operation of a loop body separately, which costs more
than the arithmetic of a small problem. XLA itself marks tiny loops for compilation as one kernel;
`native` puts the same mark on larger ones. The mark changes no result.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

Result = TypeVar("Result")


def native(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` as one CPU kernel.

    It may hold loops, branches, slices, elementwise arithmetic and small reductions. XLA sends
    sorts, scatters, matrix products and large reductions to libraries, which a kernel cannot call.
    """
    compiled = jax.jit(function)

    def marked(*arguments: Any) -> Result:
        return set_xla_metadata(compiled(*arguments), xla_cpu_small_call="true", inlineable="false")

    return marked


def native_on_cpu(function: Callable[..., Result]) -> Callable[..., Result]:
    """`native(function)` on a CPU, and plain `function` elsewhere."""
    compiled = jax.jit(function)
    return lambda *arguments: lax.platform_dependent(
        *arguments, cpu=native(compiled), default=compiled
    )
