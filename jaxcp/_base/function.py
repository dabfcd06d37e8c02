"""A user's function as a pytree: its program is static and all that it closes over is data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._base.equations import with_forward_mode
from jaxcp._base.program import Program
from jaxcp._base.pytree import Node
from jaxcp._base.varying import axes_of_type, declare_varying, varying_axes

_ORDER = 3  # that of the second derivative of a stationary point


class Function(Node):
    """`function(x, *arguments)` with the arguments and closed-over arrays as the node's leaves.

    That lets `vmap` and `grad` reach closed-over values. The Python function is read afresh each
    time, so a changed global is never missed, while equal programs share one compiled solver.
    `x` is an array like `example`, or a tuple of them that a call gives one by one.
    """

    _static = ("program",)
    program: Program
    data: list[Array]

    def __init__(self, function: Callable[..., Array], example: Any, *arguments: Any) -> None:
        traced = jax.make_jaxpr(lambda *inputs: function(*inputs))(example, *arguments)
        if axes := varying_axes((traced.consts, arguments)) - varying_axes(example):
            # Were x the same on every device of a `shard_map`, transposes would sum over them.
            axes |= varying_axes(example)
            example = jax.tree.map(
                lambda x: declare_varying(jnp.zeros(x.shape, x.dtype), axes), example
            )
            traced = jax.make_jaxpr(lambda *inputs: function(*inputs))(example, *arguments)
        count, jaxpr = len(traced.consts), with_forward_mode(traced.jaxpr)

        def closure_free(x: Any, data: list[Array]) -> Array:
            return jax.core.eval_jaxpr(jaxpr, data[:count], *jax.tree.leaves(x), *data[count:])[0]

        data = list(map(_as_data, [*traced.consts, *jax.tree.leaves(arguments)]))
        self._assign(
            data=data, program=Program(jax.make_jaxpr(closure_free)(example, data), _ORDER)
        )

    @property
    def output(self) -> Any:
        """The shape and dtype of the result."""
        return self.program.closed.out_avals[0]

    @property
    def varying_axes(self) -> frozenset[str]:
        """The axes of a `shard_map` that the program was traced as varying along."""
        return axes_of_type(self.program.closed.in_avals[0])

    def __call__(self, *x: Array) -> Array:
        closed, inputs = self.program.closed, [*x, *self.data]
        if not self.varying_axes:
            return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs)[0]
        as_traced = map(declare_varying, inputs, map(axes_of_type, closed.in_avals))
        result = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *as_traced)[0]
        return declare_varying(result, varying_axes(inputs))


def _as_data(value: Any) -> Any:
    if not isinstance(value, jax.Array):
        # The solve is asynchronous, and the owner of a NumPy buffer may write to it meanwhile.
        return np.array(value, jax.typeof(value).dtype)
    # A weakly typed tracer may stand for a Python number, which has no shape.
    return (
        jax.lax.convert_element_type(value, value.dtype) if jax.typeof(value).weak_type else value
    )
