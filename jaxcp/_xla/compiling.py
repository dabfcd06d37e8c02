"""`jit` with a bound on the number of programs that it keeps."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jaxlib.version

# A program holds some hundred memory mappings, and LLVM aborts at Linux's limit of 65,530.
_KEPT = 128

_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jaxlib.version.__version_info__ < (0, 11):  # later releases lack this quicker code generator
    _UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` for `function(static, *arrays)`. The programs that were least recently used are freed.

    A call outside `jit` may pass `optimise=False`, for code that is ready sooner and runs slower.
    """

    @functools.wraps(function)
    def call(static: Hashable, *arguments: Any, optimise: bool = True) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        types = tuple((x.shape, x.dtype) for x in leaves)
        return _program(function, static, structure, types, optimise)(*leaves)

    return call


@functools.lru_cache(_KEPT)
def _program(
    function: Callable[..., Any], static: Hashable, structure: Any, types: Hashable, optimise: bool
) -> Callable[..., Any]:
    """JAX frees a function's programs with the function, so each signature gets its own."""

    def flat(*leaves: Any) -> Any:
        return function(static, *structure.unflatten(leaves))

    flat.__name__ = function.__name__
    return jax.jit(flat, compiler_options=None if optimise else _UNOPTIMISED)
