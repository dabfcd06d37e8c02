"""Jaxprs that compare by what they compute, so that no cache can hand back a stale one."""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, primitives
from jax.sharding import AbstractMesh, Mesh, NamedSharding, Sharding

from jaxcp._xla.equations import derivative_of


class Key:
    """Content with its hash remembered."""

    def __init__(self, content: Hashable) -> None:
        self.content, self._hash = content, hash(content)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Key):
            return False
        if self.content is not other.content and self.content == other.content:
            self.content = other.content  # which makes the next comparison of these two immediate
        return self.content is other.content

    @functools.cached_property
    def names_devices(self) -> bool:
        """Whether a device, a mesh or a type that is on a mesh occurs in the content."""
        return _names_devices(self.content)


class Program(Key):
    """A jaxpr that compares by content, its custom derivative rules included up to `order`."""

    def __init__(self, closed: ClosedJaxpr, order: int = 0) -> None:
        super().__init__(_content(closed, order))
        self.closed = closed


class Snapshot(Program):
    """A function as it is now, for static places such as a solver's settings.

    It takes arguments in the form of `examples`, and what it closes over is part of its content.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        # JAX remembers the trace of a function that it has seen, but a new lambda it has not.
        closed, results = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*examples)
        super().__init__(closed)
        self.results = results
        """Their shapes and dtypes."""

    def __call__(self, *arguments: Any) -> Any:
        closed = self.closed
        flat = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.results), flat)


def host_array(value: Any) -> np.ndarray:
    """As `np.asarray`, which refuses random keys."""
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )
    return np.asarray(jax.random.key_data(value) if is_key else value)


# `jit` hands back the same jaxpr at each trace, so a jitted function is read once for each order.
_KEYS: weakref.WeakKeyDictionary[ClosedJaxpr, dict[int, Key]] = weakref.WeakKeyDictionary()


def _content(value: Any, order: int = 0) -> Hashable:
    """A key that is equal only for values that compute the same; in doubt, it differs."""
    if isinstance(value, ClosedJaxpr):
        keys = _KEYS.setdefault(value, {})
        if order not in keys:
            keys[order] = Key((_equations(value.jaxpr, order), _content(value.consts)))
        return keys[order]
    if isinstance(value, Jaxpr):
        return _equations(value, order)
    if isinstance(value, functools.partial):
        return _content((value.func, value.args, sorted(value.keywords.items())))
    if isinstance(value, tuple | list):
        return tuple(_content(part, order) for part in value)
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


def _names_devices(content: Hashable) -> bool:
    if isinstance(content, Key):
        return content.names_devices
    if isinstance(content, tuple):
        return any(map(_names_devices, content))
    if isinstance(content, jax.core.ShapedArray):
        content = content.sharding
    if isinstance(content, NamedSharding):
        content = content.mesh
    if isinstance(content, Mesh | AbstractMesh):
        return not content.empty
    return isinstance(content, Sharding | jax.Device)


def _equations(jaxpr: Jaxpr, order: int) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _content(host_array(atom.val))
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    steps = tuple(
        (each.primitive, _parameters(each, order), tuple(map(name, (*each.invars, *each.outvars))))
        for each in jaxpr.eqns
    )
    return inputs, steps, tuple(map(name, jaxpr.outvars))


def _parameters(equation: JaxprEqn, order: int) -> Hashable:
    """A custom rule is a Python function that is wrapped anew at each trace."""
    params = equation.params
    if equation.primitive is primitives.custom_jvp_call_p:
        return _content(params["call_jaxpr"]), _rule(equation, order) if order else None
    if equation.primitive is primitives.custom_vjp_call_p:
        # Where it is to be differentiated, `with_forward_mode` has replaced it.
        return _content(params["call_jaxpr"])
    if equation.primitive.name == "custom_vmap_call":  # its rule must compute what its body does
        return params["call"].jaxpr.debug_info.func_src_info, _content(params["call"], order)
    return _content(sorted(params.items()), order)


def _rule(call: JaxprEqn, order: int) -> Hashable:
    try:
        return _content(derivative_of(call), order - 1)
    except Exception:  # a rule may refuse a derivative that nobody is going to ask for
        return object()
