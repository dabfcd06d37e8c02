"""A user's function as a pytree: its program is static and all that it closes over is data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, Literal, Var

from jaxcp._base.pytree import Node, all_finite, is_eager
from jaxcp._xla.equations import with_forward_mode
from jaxcp._xla.program import Program
from jaxcp._xla.varying import axes_of_type, declare_varying, varying_axes

_ORDER = 3  # that of the second derivative of a stationary point


class Function(Node):
    """`function(x, *arguments)` with the arguments and closed-over arrays as the node's leaves.

    That lets `vmap` and `grad` reach closed-over values. The Python function is read afresh each
    time, so a changed global is never missed, while equal programs share one compiled solver.
    Outside `jit` its Python numbers are data too, so that changing one compiles nothing.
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
        jaxpr = with_forward_mode(traced.jaxpr)
        jaxpr, literals = _with_literals_as_inputs(jaxpr) if is_eager() else (jaxpr, [])
        given = [*traced.consts, *jax.tree.leaves(arguments)]
        count, generators = len(traced.consts), list(map(_generator, given))

        def closure_free(x: Any, data: list[Array]) -> Array:
            values = list(map(_restored, data, generators))
            numbers = [
                lax.dynamic_index_in_dim(
                    data[-1], np.int32(k), keepdims=False, allow_negative_indices=False
                ).astype(literal.dtype)
                for k, literal in enumerate(literals)
            ]
            inputs = *jax.tree.leaves(x), *values[count:], *numbers
            return jax.core.eval_jaxpr(jaxpr, values[:count], *inputs)[0]

        data = list(map(_as_data, [*given, np.array(literals)] if literals else given))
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

    def jacobian(self, x: Array) -> Array:
        return jax.jacfwd(self)(x)

    def has_finite_data(self) -> Array:
        return all_finite(self.data)


def is_tied_to_devices(tree: Any) -> bool:
    """Whether a function in the tree names devices or a mesh, and so cannot run on any other."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Function))
    return any(node.program.names_devices for node in nodes if isinstance(node, Function))


def _with_literals_as_inputs(jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.generic]]:
    """The jaxpr with one more input for each distinct float in its own equations, and those floats.

    Zeros and infinities stay, since they say which terms and bounds exist.
    """
    variables: dict[tuple[Any, float], Var] = {}

    def lifted(atom: Any) -> Any:
        is_scalar = isinstance(atom, Literal) and np.ndim(atom.val) == 0
        if not (is_scalar and atom.aval.dtype.kind == "f" and 0 < abs(float(atom.val)) < np.inf):
            return atom
        return variables.setdefault((atom.aval.dtype, float(atom.val)), Var(atom.aval))

    equations = [each.replace(invars=list(map(lifted, each.invars))) for each in jaxpr.eqns]
    jaxpr = jaxpr.replace(
        eqns=equations,
        invars=[*jaxpr.invars, *variables.values()],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return jaxpr, [dtype.type(value) for dtype, value in variables]


def _generator(value: Any) -> Any:
    """The implementation of a random key, and None for any other value."""
    is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
    return jax.random.key_impl(value) if is_key else None


def _restored(value: Array, generator: Any) -> Array:
    return value if generator is None else jax.random.wrap_key_data(value, impl=generator)


def _as_data(value: Any) -> Any:
    if _generator(value) is not None:  # a callback can take only plain arrays
        return jax.random.key_data(value)
    if not isinstance(value, jax.Array):
        # The solve is asynchronous, and the owner of a NumPy buffer may write to it meanwhile.
        return np.array(value, jax.typeof(value).dtype)
    # A weakly typed tracer may stand for a Python number, which has no shape.
    return lax.convert_element_type(value, value.dtype) if jax.typeof(value).weak_type else value
