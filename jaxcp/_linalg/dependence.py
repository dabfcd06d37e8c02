"""How each linear operation passes on the dependence of its operands on the unknowns."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

_MOST_ENTRIES = 2**24
DENSEST = 0.1
"""The largest share of nonzero entries for which a Jacobian counts as sparse."""

Equation = Any
Value = Any
"""An array if it is known; None if it is unknown but free of the tangent; else a boolean sparse
matrix, with a row for each element that marks the unknowns on which it depends."""


class Unreadable(Exception):
    """The pattern is nearly dense, would take too long to find, or cannot be followed."""


def is_known(value: Value) -> bool:
    return not (value is None or sp.issparse(value) or isinstance(value, jax.core.Tracer))


def bind(equation: Equation, inputs: Sequence[Any]) -> list[Any]:
    primitive = equation.primitive
    results = primitive.bind(*inputs, **equation.params)
    return results if primitive.multiple_results else [results]


def union(values: Sequence[Value]) -> Value:
    patterns = list(filter(sp.issparse, values))
    return functools.reduce(operator.add, patterns) if patterns else None


def _numbers(atom: Any) -> np.ndarray:
    return np.arange(_size(atom)).reshape(atom.aval.shape)


def _size(atom: Any) -> int:
    if (size := math.prod(atom.aval.shape)) > _MOST_ENTRIES:
        raise Unreadable
    return size


def _send(
    pattern: sp.csr_array, sources: Any, targets: Any, size: int, where: Any = True
) -> sp.csr_array:
    """The pattern of `size` elements, of which each target depends on its source."""
    if np.broadcast(sources, targets).size > _MOST_ENTRIES:
        raise Unreadable
    sources, targets, where = np.broadcast_arrays(sources, targets, where)
    sources, targets = sources[where], targets[where]
    # Give up early on a pattern that is already too dense to be used.
    useful = max(DENSEST * pattern.shape[1] ** 2, 4 * len(sources), 1e6)
    if np.diff(pattern.indptr)[sources].sum() > min(useful, _MOST_ENTRIES):
        raise Unreadable
    links = sp.csr_array(
        (np.ones(len(sources), bool), (targets, sources)), (size, pattern.shape[0])
    )
    return links @ pattern


def _connect_all(equation: Equation, inputs: list[Value]) -> list[Value]:
    merged = union([_send(x, np.arange(x.shape[0]), 0, 1) for x in filter(sp.issparse, inputs)])
    return [
        _send(merged, 0, _numbers(out), _size(out))
        if jnp.issubdtype(out.aval.dtype, np.inexact)
        else None
        for out in equation.outvars
    ]


def _elementwise(equation: Equation, inputs: list[Value]) -> list[Value]:
    name, (out,) = equation.primitive.name, equation.outvars

    def reaches(k: int) -> Any:
        if name == "mul" and is_known(inputs[1 - k]):
            return np.asarray(inputs[1 - k]) != 0
        if name == "select_n" and is_known(inputs[0]):
            return np.asarray(inputs[0]) == k - 1
        return True

    def contribution(k: int) -> Value:
        if (where := reaches(k)) is True and equation.invars[k].aval.shape == out.aval.shape:
            return inputs[k]
        return _send(inputs[k], _numbers(equation.invars[k]), _numbers(out), _size(out), where)

    return [union([contribution(k) for k, value in enumerate(inputs) if sp.issparse(value)])]


def _rearrange(equation: Equation, inputs: list[Value]) -> list[Value]:
    """Apply the operation to numbers that stand for the elements, with zero for a constant."""
    operands, patterns, count = [], [], 0
    for atom, value in zip(equation.invars, inputs, strict=True):
        if sp.issparse(value):
            operands.append((count + 1 + _numbers(atom)).astype(atom.aval.dtype))
            patterns.append(value)
            count += value.shape[0]
        elif atom.aval.dtype.kind not in "iu":
            operands.append(np.zeros(atom.aval.shape, atom.aval.dtype))
        elif is_known(value):
            operands.append(value)
        else:
            return _connect_all(equation, inputs)
    if count > 2 ** jnp.finfo(equation.outvars[0].aval.dtype).nmant:
        raise Unreadable
    whole, results = sp.vstack(patterns, "csr"), map(_whole_numbers, bind(equation, operands))
    return [_send(whole, each - 1, np.arange(each.size), each.size, each > 0) for each in results]


def _reshape(equation: Equation, inputs: list[Value]) -> list[Value]:
    transposes = equation.primitive.name == "reshape" and equation.params["dimensions"] is not None
    return _rearrange(equation, inputs) if transposes else inputs[:1]


def _whole_numbers(array: Any) -> np.ndarray:
    return np.nan_to_num(np.asarray(array).real).astype(np.int64).ravel()


def _scatter_add(equation: Equation, inputs: list[Value]) -> list[Value]:
    """Its transpose is a gather, which tells where each update goes."""
    (operand, indices, updates), (out,) = inputs, equation.outvars
    if not sp.issparse(updates):
        return [operand]
    if not is_known(indices) or _size(out) > 2 ** jnp.finfo(out.aval.dtype).nmant:
        return _connect_all(equation, inputs)
    blank, zeros = (np.zeros(x.aval.shape, x.aval.dtype) for x in equation.invars[::2])
    add = jax.lax.scatter_add
    settings = {key: equation.params[key] for key in ("dimension_numbers", "mode")}
    pull = jax.vjp(lambda updates: add(blank, indices, updates, **settings), zeros)[1]
    targets = _whole_numbers(pull((1 + _numbers(out)).astype(out.aval.dtype))[0])
    sent = _send(updates, np.arange(targets.size), targets - 1, _size(out), targets > 0)
    return [union([operand, sent])]


def _sum_over(
    pattern: sp.csr_array, shape: tuple[int, ...], axes: Sequence[int]
) -> tuple[Value, np.ndarray]:
    """The pattern of the sums, and their numbers in a shape that broadcasts to `shape`."""
    kept = [1 if axis in axes else length for axis, length in enumerate(shape)]
    sums = np.arange(math.prod(kept)).reshape(kept)
    return _send(pattern, np.arange(pattern.shape[0]).reshape(shape), sums, sums.size), sums


def _reduce(equation: Equation, inputs: list[Value]) -> list[Value]:
    return [_sum_over(inputs[0], equation.invars[0].aval.shape, equation.params["axes"])[0]]


def _accumulate(equation: Equation, inputs: list[Value]) -> list[Value]:
    (out,) = equation.outvars
    pattern, sums = _sum_over(inputs[0], out.aval.shape, [equation.params["axis"]])
    return [_send(pattern, sums, _numbers(out), _size(out))]


def _dot(equation: Equation, inputs: list[Value]) -> list[Value]:
    summed, batch = equation.params["dimension_numbers"]

    def grouped(array: np.ndarray, side: int) -> np.ndarray:
        """With three axes: the batch, the operand's own, and those that are summed."""
        own = [axis for axis in range(array.ndim) if axis not in (*batch[side], *summed[side])]
        groups = batch[side], own, summed[side]
        lengths = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose([axis for group in groups for axis in group]).reshape(lengths)

    numbers = [grouped(_numbers(atom), side) for side, atom in enumerate(equation.invars)]
    results = _numbers(equation.outvars[0]).reshape(*numbers[0].shape[:2], numbers[1].shape[1])

    def contribution(side: int) -> Value:
        own, other, targets = numbers[side], inputs[1 - side], results.mT if side else results
        if is_known(other) and not np.all(other):
            b, j, k = grouped(np.asarray(other), 1 - side).nonzero()
            if len(b) * own.shape[1] > _MOST_ENTRIES:
                raise Unreadable
            return _send(inputs[side], own[b, :, k], targets[b, :, j], results.size)
        sums = np.arange(math.prod(own.shape[:2])).reshape(*own.shape[:2], 1)
        return _send(_send(inputs[side], own, sums, sums.size), sums, targets, results.size)

    return [union([contribution(side) for side in (0, 1) if sp.issparse(inputs[side])])]


def _sparse_dot(equation: Equation, inputs: list[Value]) -> list[Value]:
    """A BCOO or BCSR matrix times a vector or a matrix."""
    values, *indices, vector = inputs
    (inner, right_inner), (batch, _) = equation.params["dimension_numbers"]
    (out,) = equation.outvars
    shape = equation.params["lhs_spinfo"].shape
    is_plain = len(shape) == 2 and equation.invars[0].aval.ndim == len(inner) == 1 and not batch
    if not (is_plain and all(map(is_known, indices))) or sp.issparse(values):
        return _connect_all(equation, inputs)
    if len(indices) == 1:
        positions = np.asarray(indices[0])
    else:
        rows = np.searchsorted(indices[1], np.arange(len(indices[0])), "right") - 1
        positions = np.stack([rows, indices[0]], axis=1)
    positions = (positions[(positions < shape).all(axis=1)] % shape).T
    sources = np.moveaxis(_numbers(equation.invars[-1]), right_inner[0], 0)[positions[inner[0]]]
    return [_send(vector, sources, _numbers(out)[positions[1 - inner[0]]], _size(out))]


_ELEMENTWISE = (
    "add add_any complex conj convert_element_type copy div imag mul name neg real "
    "reduce_precision select_n sub"
)
_REARRANGING = (
    "broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad rev scatter slice "
    "split stack tile transpose unstack"
)
_RULES = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(_REARRANGING.split(), _rearrange),
    **dict.fromkeys(("reshape", "squeeze"), _reshape),
    **dict.fromkeys(("scatter-add", "scatter-sub"), _scatter_add),
    **dict.fromkeys(("bcoo_dot_general", "bcsr_dot_general"), _sparse_dot),
    "reduce_sum": _reduce,
    "cumsum": _accumulate,
    "dot_general": _dot,
}


def propagate(equation: Equation, inputs: list[Value]) -> list[Value]:
    """An operation without a rule is taken to connect everything with everything, which is safe."""
    return _RULES.get(equation.primitive.name, _connect_all)(equation, inputs)
