"""Single equations of a jaxpr as functions, and forward mode for those that have only a VJP."""

import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, primitives

# None stands for a jaxpr that needs no change, which must not keep itself alive.
_REWRITTEN: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def with_forward_mode(value: Any) -> Any:
    """A jaxpr, or an equation's parameter, with each `custom_vjp` in it turned into a `custom_jvp`.

    Jacobians and the derivative rule use forward mode, which JAX denies to a `custom_vjp`.
    """
    if isinstance(value, tuple):
        parts = [with_forward_mode(part) for part in value]
        return value if _are_same(parts, value) else getattr(value, "_make", tuple)(parts)
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    if value not in _REWRITTEN:
        _REWRITTEN[value] = _rewrite(value)
    return _REWRITTEN[value] or value


def derivative_of(call: JaxprEqn) -> ClosedJaxpr:
    """The program of a `custom_jvp`'s rule."""

    def derivative(*inputs: Array) -> Any:
        moving = [x if _is_inexact(x) else None for x in inputs]
        return jax.jvp(partial(_apply_to, call, inputs), (moving,), (moving,))

    return jax.make_jaxpr(derivative)(*(x.aval for x in call.invars))


def _rewrite(jaxpr: Any) -> Any:
    if not isinstance(jaxpr, Jaxpr):
        inner = with_forward_mode(jaxpr.jaxpr)
        return None if inner is jaxpr.jaxpr else jaxpr.replace(jaxpr=inner)
    equations = [_rewrite_equation(equation) for equation in jaxpr.eqns]
    return None if _are_same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)


def _rewrite_equation(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive is primitives.custom_jvp_call_p:  # its body is never differentiated
        return equation
    if equation.primitive is primitives.custom_vjp_call_p:
        function = jax.custom_jvp(lambda *inputs: _apply(equation, inputs))
        function.defjvp(partial(_forward_rule, equation), symbolic_zeros=True)
        (call,) = jax.make_jaxpr(function)(*(x.aval for x in equation.invars)).eqns
        return equation.replace(primitive=call.primitive, params=call.params)
    params = {name: with_forward_mode(value) for name, value in equation.params.items()}
    is_unchanged = _are_same(params.values(), equation.params.values())
    return equation if is_unchanged else equation.replace(params=params)


def _forward_rule(call: JaxprEqn, primals: Sequence[Array], tangents: Sequence[Any]) -> Any:
    tangents = [None if isinstance(t, SymbolicZero) else t for t in tangents]

    def rule(push: Callable[..., Any], primals: Sequence[Array], tangents: list[Any]) -> Any:
        def inexact_results(moving: list[Array | None]) -> tuple[list[Array], list[Array]]:
            results = _apply_to(call, primals, moving)
            return list(filter(_is_inexact, results)), results

        moving = [None if t is None else x for x, t in zip(primals, tangents, strict=True)]
        inexact, pull, results = jax.vjp(inexact_results, moving, has_aux=True)
        return results, push(pull, inexact, tangents)

    try:
        traced = jax.make_jaxpr(partial(rule, _push_by_transposing))(primals, tangents)
    except (ValueError, NotImplementedError):  # the backward pass has a `while_loop` or a callback
        traced = jax.make_jaxpr(partial(rule, _push_by_rows))(primals, tangents)
    closed = with_forward_mode(traced)  # for the next order
    flat = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves((primals, tangents)))
    results, changes = flat[: len(call.outvars)], iter(flat[len(call.outvars) :])
    return results, [
        next(changes) if _is_inexact(x) else np.zeros(x.shape, jax.dtypes.float0) for x in results
    ]


def _push_by_transposing(pull: Callable[..., Any], results: list[Array], tangents: Any) -> Any:
    # A linear pass has one slope everywhere. One that clips gradients is linear for small ones.
    small = [jnp.full_like(x, float(jnp.finfo(x.dtype).tiny) ** 0.25) for x in results]
    return jax.vjp(pull, small)[1]((tangents,))[0]


def _push_by_rows(pull: Callable[..., Any], results: list[Array], tangents: Any) -> list[Array]:
    """Takes one backward pass for each entry of the results."""

    def row(place: int, index: Array) -> Any:
        cotangents, x = list(map(jnp.zeros_like, results)), results[place]
        cotangents[place] = cotangents[place].ravel().at[index].set(1).reshape(x.shape)
        return pull(cotangents)

    def change(place: int, x: Array) -> Array:
        blocks = jax.tree.leaves(lax.map(partial(row, place), jnp.arange(x.size)))
        products = (
            jnp.tensordot(block, t, t.ndim, precision="highest").astype(x.dtype)
            for block, t in zip(blocks, jax.tree.leaves(tangents), strict=True)
        )
        return sum(products, jnp.zeros(x.size, x.dtype)).reshape(x.shape)

    return [change(place, x) for place, x in enumerate(results)]


def _apply(equation: JaxprEqn, inputs: Sequence[Array]) -> list[Array]:
    primitive = equation.primitive
    return list(primitive.bind(*inputs, **primitive.get_bind_params(equation.params)))


def _apply_to(equation: JaxprEqn, inputs: Sequence[Array], moving: list[Any]) -> list[Array]:
    """With each of `moving` that is not None in the place of its input."""
    pairs = zip(inputs, moving, strict=True)
    return _apply(equation, [old if new is None else new for old, new in pairs])


def _is_inexact(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def _are_same(these: Any, those: Any) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))
