"""The pattern of a function's Jacobian, read from the program of its derivative.

That program is linear in the tangent, so few operations matter: those that move entries, add them
or scale them. The point is never looked at, so no entry is missed because it vanishes there.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import jax
import scipy.sparse as sp
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxcp._linalg.dependence import Equation, Unreadable, Value, bind, is_known, propagate, union
from jaxcp._xla.function import Function

_MOST_OPERATIONS = 20_000  # loops are unrolled

_CALLS = {
    "jit",
    "pjit",
    "closed_call",
    "remat2",
    "checkpoint",
    "custom_jvp_call",
    "custom_vjp_call",
}


def jacobian_pattern(function: Function, known: Sequence[Any]) -> sp.csr_array | None:
    """None if it is dense or cannot be read.

    `known` has, for each of the function's data, a value that may shape the pattern or None.
    """
    example, size = function.output, function.output.shape[0]

    def derivative(x: jax.Array, tangent: jax.Array, function: Function) -> jax.Array:
        return jax.jvp(function, (x,), (tangent,))[1]

    program = jax.make_jaxpr(derivative)(example, example, function)
    try:
        with jax.ensure_compile_time_eval():
            (pattern,) = _Reader().run(
                program, [None, sp.eye_array(size, dtype=bool, format="csr"), *known]
            )
    except Exception:  # any primitive may occur, and to call the Jacobian dense is always safe
        return None
    return pattern if sp.issparse(pattern) else sp.csr_array((size, size), dtype=bool)


def _fold_constants(equation: Equation, inputs: list[Value]) -> list[Value]:
    """The results of an operation that is free of the tangent, where they can be computed now."""
    if all(map(is_known, inputs)) and not equation.effects:
        with contextlib.suppress(Exception):  # a `shard_map`, for one, cannot be bound this way
            return bind(equation, inputs)
    return [None] * len(equation.outvars)


class _Reader:
    def __init__(self) -> None:
        self.operations = 0

    def run(self, program: ClosedJaxpr | Jaxpr, inputs: Sequence[Value]) -> list[Value]:
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

        def read(atom: Any) -> Value:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self._apply(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        name, parameters = equation.primitive.name, equation.params
        self.operations += 1
        if self.operations > _MOST_OPERATIONS:
            raise Unreadable
        if name in _CALLS:
            return self.run(parameters.get("jaxpr") or parameters["call_jaxpr"], inputs)
        if not any(map(sp.issparse, inputs)):
            return _fold_constants(equation, inputs)
        if any(isinstance(atom.aval, jax.ref.AbstractRef) for atom in equation.invars):
            raise Unreadable  # the tangent may be written to a mutable array
        if name == "cond":
            outcomes = [self.run(branch, inputs[1:]) for branch in parameters["branches"]]
            return [union(each) for each in zip(*outcomes, strict=True)]
        if name == "scan":
            return self._scan(equation, inputs)
        return propagate(equation, inputs)

    def _scan(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        parameters = equation.params
        body, length = parameters["jaxpr"], parameters["length"]

        def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
            return sum(x.aval.ndim == y.ndim for x, y in zip(outer, inner, strict=True))

        count = unstacked(equation.outvars, body.out_avals)
        end = unstacked(equation.invars, body.in_avals)
        constants, carry, stacks = inputs[: end - count], inputs[end - count : end], inputs[end:]
        steps: list[list[Value]] = [[]] * length

        def part(stack: Value, k: int) -> Value:
            if sp.issparse(stack):
                height = stack.shape[0] // length
                return stack[k * height : (k + 1) * height]
            return None if stack is None else stack[k]

        def stacked(parts: Sequence[Value]) -> Value:
            if (example := next(filter(sp.issparse, parts), None)) is None:
                return None
            nothing = sp.csr_array(example.shape, dtype=bool)
            return sp.vstack([each if sp.issparse(each) else nothing for each in parts], "csr")

        for k in reversed(range(length)) if parameters["reverse"] else range(length):
            results = self.run(body, [*constants, *carry, *(part(x, k) for x in stacks)])
            carry, steps[k] = results[:count], results[count:]
        outputs = range(len(equation.outvars) - count)
        return [*carry, *(stacked([step[i] for step in steps]) for i in outputs)]
