"""Spend on compilation only what running can win back."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from jaxcp._base.pytree import is_concrete, is_eager
from jaxcp._base.target import on_cpu

_TINY = 1000  # numbers in a stack: solving so few takes less time than a call from Python does


def jit_stage(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` for `function(static, stack, ...)`. A tiny stack outside `jit` gets machine code that
    is not optimised, which is ready in two thirds of the time."""
    jit = partial(jax.jit, function, static_argnums=0)
    optimised, rough = jit(), jit(compiler_options={"xla_backend_optimization_level": 0})

    def call(static: Any, stack: Any, *others: Any) -> Any:
        is_lone = is_concrete(stack) and stack.count == 1 and on_cpu() and is_eager()
        is_tiny = is_lone and sum(x.size for x in jax.tree.leaves(stack)) <= _TINY
        return (rough if is_tiny else optimised)(static, stack, *others)

    return call
