"""A user's function as a pytree: its program is static and all that it closes over is data."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxcp._pytree import Node


class Function(Node):
    """`function(x, *arguments)` with the arguments and closed-over arrays as the node's leaves.

    That lets `vmap` and `grad` reach closed-over values. The Python function is read afresh each
    time, so a changed global is never missed, while equal programs share one compiled solver.
    """

    _static = ("program",)
    program: "_Program"
    data: list[Array]

    def __init__(self, function: Callable[..., Array], example: Any, *arguments: Any) -> None:
        traced = jax.make_jaxpr(lambda *inputs: function(*inputs))(example, *arguments)
        count = len(traced.consts)

        def closure_free(x: Array, data: list[Array]) -> Array:
            return jax.core.eval_jaxpr(traced.jaxpr, data[:count], x, *data[count:])[0]

        data = [*traced.consts, *jax.tree.leaves(arguments)]
        self._assign(data=data, program=_Program(jax.make_jaxpr(closure_free)(example, data)))

    @property
    def output(self) -> Any:
        """The shape and dtype of the result."""
        return self.program.closed.out_avals[0]

    def __call__(self, x: Array) -> Array:
        closed = self.program.closed
        return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, x, *self.data)[0]


class _Program:
    """A jaxpr that compares by content."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        self.closed = closed
        self._content = _content(closed)
        self._hash = hash(self._content)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._content == other._content


def _content(value: Any) -> Hashable:
    """A key that is equal only for values that compute the same; in doubt, it differs."""
    if isinstance(value, ClosedJaxpr):
        return _equations(value.jaxpr), _content(value.consts)
    if isinstance(value, Jaxpr):
        return _equations(value)
    if isinstance(value, tuple | list):
        return tuple(map(_content, value))
    if isinstance(value, np.ndarray | np.generic | jax.Array | float):
        if isinstance(value, jax.core.Tracer):
            return object()
        array = np.asarray(value)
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
            return atom.aval, _content(np.asarray(atom.val))
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def parameters(equation: Any) -> Hashable:
        # A custom derivative's rule is wrapped anew at each trace; its function stands for it.
        if equation.primitive.name.startswith(("custom_jvp_call", "custom_vjp_call")):
            body = equation.params["call_jaxpr"]
            return body.jaxpr.debug_info.func_src_info, _content(body)
        return _content(sorted(equation.params.items()))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    steps = tuple(
        (each.primitive, parameters(each), tuple(map(name, (*each.invars, *each.outvars))))
        for each in jaxpr.eqns
    )
    return inputs, steps, tuple(map(name, jaxpr.outvars))
