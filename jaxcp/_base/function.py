"""A user's function as a pytree: its program is static and all that it closes over is data."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxcp._base.pytree import Node
from jaxcp._base.varying import axes_of_type, declare_varying, varying_axes


class Function(Node):
    """`function(x, *arguments)` with the arguments and closed-over arrays as the node's leaves.

    That lets `vmap` and `grad` reach closed-over values. The Python function is read afresh each
    time, so a changed global is never missed, while equal programs share one compiled solver.
    """

    _static = ("program",)
    program: "Program"
    data: list[Array]

    def __init__(self, function: Callable[..., Array], example: Any, *arguments: Any) -> None:
        traced = jax.make_jaxpr(lambda *inputs: function(*inputs))(example, *arguments)
        if axes := varying_axes((traced.consts, arguments)) - varying_axes(example):
            # Were x the same on every device of a `shard_map`, transposes would sum over them.
            zeros = jnp.zeros(example.shape, example.dtype)
            example = declare_varying(zeros, axes | varying_axes(example))
            traced = jax.make_jaxpr(lambda *inputs: function(*inputs))(example, *arguments)
        count = len(traced.consts)

        def closure_free(x: Array, data: list[Array]) -> Array:
            return jax.core.eval_jaxpr(traced.jaxpr, data[:count], x, *data[count:])[0]

        data = [*traced.consts, *jax.tree.leaves(arguments)]
        self._assign(data=data, program=Program(jax.make_jaxpr(closure_free)(example, data)))

    @property
    def output(self) -> Any:
        """The shape and dtype of the result."""
        return self.program.closed.out_avals[0]

    @property
    def varying_axes(self) -> frozenset[str]:
        """The axes of a `shard_map` that the program was traced as varying along."""
        return axes_of_type(self.program.closed.in_avals[0])

    def __call__(self, x: Array) -> Array:
        closed, inputs = self.program.closed, [x, *self.data]
        if not self.varying_axes:
            return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *inputs)[0]
        as_traced = map(declare_varying, inputs, map(axes_of_type, closed.in_avals))
        result = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *as_traced)[0]
        return declare_varying(result, varying_axes(inputs))


class Key:
    """Content with its hash remembered."""

    def __init__(self, content: Hashable) -> None:
        self.content, self._hash = content, hash(content)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self.content == other.content


class Program(Key):
    """A jaxpr that compares by content."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        super().__init__(_content(closed))
        self.closed = closed


# `jit` hands back the same jaxpr at each trace, so a jitted function is read only once.
_KEYS: weakref.WeakKeyDictionary[ClosedJaxpr, Key] = weakref.WeakKeyDictionary()


def host_array(value: Any) -> np.ndarray:
    """As `np.asarray`, which refuses random keys."""
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )
    return np.asarray(jax.random.key_data(value) if is_key else value)


def _content(value: Any) -> Hashable:
    """A key that is equal only for values that compute the same; in doubt, it differs."""
    if isinstance(value, ClosedJaxpr):
        if value not in _KEYS:
            _KEYS[value] = Key((_equations(value.jaxpr), _content(value.consts)))
        return _KEYS[value]
    if isinstance(value, Jaxpr):
        return _equations(value)
    if isinstance(value, tuple | list):
        return tuple(map(_content, value))
    if isinstance(value, np.ndarray | np.generic | jax.Array | float):
        if isinstance(value, jax.core.Tracer):
            return object()
        array = host_array(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _equations(jaxpr: Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _content(host_array(atom.val))
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def parameters(equation: Any) -> Hashable:
        # A custom rule is wrapped anew at each trace; its function stands for it.
        if equation.primitive.name.startswith(("custom_jvp_", "custom_vjp_call", "custom_vmap_")):
            body = equation.params.get("call_jaxpr") or equation.params["call"]
            return body.jaxpr.debug_info.func_src_info, _content(body)
        return _content(sorted(equation.params.items()))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    steps = tuple(
        (each.primitive, parameters(each), tuple(map(name, (*each.invars, *each.outvars))))
        for each in jaxpr.eqns
    )
    return inputs, steps, tuple(map(name, jaxpr.outvars))
