"""Call NumPy code from a JAX program, without losing `jax.export` or accelerators.

Only at lowering is it known whether a program will run in this process and on its CPU. So a
primitive holds two functions, and traces the one that suits then. The other costs nothing.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

_Flat = Callable[..., list[Array]]


def here_or_elsewhere(
    here: Callable[..., Any], elsewhere: Callable[..., Any], like: Any, *arguments: Any
) -> Any:
    """`here(*arguments)` on this process's CPU; `elsewhere` if exported or on an accelerator.

    Both return arrays shaped as those of `like`, and close over no traced value. It must be called
    under `jit`, and derivatives must not reach it.
    """
    leaves, inputs = jax.tree.flatten(arguments)
    examples, outputs = jax.tree.flatten(like)

    def flat(function: Callable[..., Any]) -> _Flat:
        return lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(inputs, leaves)))

    types = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in examples)
    results = _choice.bind(*leaves, here=flat(here), elsewhere=flat(elsewhere), types=types)
    return jax.tree.unflatten(outputs, results)


def call_numpy(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`function` of NumPy arrays, whose floats are float64 whatever JAX's are.

    Overflow and NaN raise no warning there, as they do not in JAX.
    """
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)

    leaves, structure = jax.tree.flatten(arguments)
    # Handing over an array costs as much as a small factorisation, so those of a dtype go as one.
    examples = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves]
    dtypes = list(dict.fromkeys(x.dtype for x in examples))
    packs = [jnp.concatenate([x.ravel() for x in leaves if x.dtype == dtype]) for dtype in dtypes]

    def callback(*packs: Array) -> Any:
        rest = {x.dtype: np.asarray(x, np.float64 if x.dtype.kind == "f" else None) for x in packs}
        arrays = []
        for x in examples:
            arrays.append(rest[x.dtype][: x.size].reshape(x.shape))
            rest[x.dtype] = rest[x.dtype][x.size :]
        with np.errstate(all="ignore"):
            results = function(*jax.tree.unflatten(structure, arrays))
            return jax.tree.map(lambda x, shape: np.asarray(x, shape.dtype), results, shapes)

    return jax.pure_callback(callback, shapes, *packs, vmap_method="sequential")


def _lower(
    is_cpu: bool, context: Any, *operands: Any, here: _Flat, elsewhere: _Flat, types: Any
) -> Any:
    is_here = is_cpu and not context.module_context.lowering_parameters.for_export
    return mlir.lower_fun(here if is_here else elsewhere)(context, *operands)


def _batch(operands: Any, axes: Any, *, here: _Flat, elsewhere: _Flat, types: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)

    def in_turn(*operands: Array) -> list[Array]:
        def one(i: Array) -> list[Array]:
            pairs = zip(operands, axes, strict=True)
            return here(
                *(x if a is None else lax.dynamic_index_in_dim(x, i, a, False) for x, a in pairs)
            )

        return lax.map(one, lax.iota(np.int32, size))

    results = _choice.bind(
        *operands,
        here=in_turn,
        elsewhere=jax.vmap(elsewhere, tuple(axes)),
        types=tuple(jax.core.ShapedArray((size, *x.shape), x.dtype) for x in types),
    )
    return results, [0] * len(results)


_choice = Primitive("jaxcp_here_or_elsewhere")
_choice.multiple_results = True
_choice.def_impl(lambda *operands, here, elsewhere, types: here(*operands))
_choice.def_abstract_eval(lambda *operands, here, elsewhere, types: types)
batching.primitive_batchers[_choice] = _batch
mlir.register_lowering(_choice, partial(_lower, False), cacheable=False)
mlir.register_lowering(_choice, partial(_lower, True), platform="cpu", cacheable=False)
