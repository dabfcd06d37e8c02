"""The slope of each of many outputs in its own inputs, at far less than one derivative for each.

Output i owns some of the inputs, and depends on the others through a few aggregates, such as a
total, or through a few neighbours. Each aggregate costs two products. With the aggregates held,
outputs of one colour do not depend on each other's inputs, and one product serves them all. Of a
square matrix that mixes the owners' values, only the diagonal counts.
"""

import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxcp._base.pytree import Node, is_concrete
from jaxcp._linalg.dense import diagonal
from jaxcp._linalg.sparsity import jacobian_pattern
from jaxcp._xla.function import Function
from jaxcp._xla.program import Key, Program

_FEWEST_TO_ANALYSE = 8
_LARGEST_AGGREGATE = 64


class Ownership(Node):
    """How `function(*parts)` depends on the part at `index`, which `count` owners divide.

    That part is consecutive arrays of the given `sizes`, each with a row for each owner. The result
    is consecutive arrays of the given `lengths`, of which those that are `owned` have such rows.
    """

    _static = ("index", "count", "sizes", "lengths", "owned", "aggregate_size", "colour_count")
    index: int
    count: int
    sizes: tuple[int, ...]
    lengths: tuple[int, ...]
    owned: tuple[bool, ...]
    aggregate_size: int
    """The size of the largest array that counts as an aggregate."""
    colour_count: int
    colours: Any

    def __init__(
        self,
        function: Function,
        index: int,
        count: int,
        sizes: Sequence[int],
        lengths: Sequence[int],
        owned: Sequence[bool],
    ) -> None:
        self._assign(index=index, count=count, sizes=tuple(sizes), lengths=tuple(lengths))
        self._assign(owned=tuple(owned), aggregate_size=0)
        self._assign(colour_count=count, colours=None)
        if count > _FEWEST_TO_ANALYSE and not function.varying_axes:
            vars(self).update(_analysed(_Question(self, function)))

    @property
    def owners(self) -> np.ndarray:
        """The owner of each input."""
        return np.concatenate([np.arange(self.count).repeat(n // self.count) for n in self.sizes])

    def slopes(self, function: Function, parts: Sequence[Array], weights: Array) -> Array:
        """For each input, the slope of the weighted sum of the results that have its owner."""
        own, owners = parts[self.index], self.owners
        aggregates, products = self._to_hold(function, parts, own)
        totals = functools.partial(self._totals, function, parts, weights)

        def direct(own: Array) -> Array:
            others = iter(products)
            return totals(own, aggregates, lambda _, part: part + next(others))

        colours = np.arange(self.count) if self.colours is None else self.colours
        numbers = np.arange(self.colour_count, dtype=colours.dtype)
        masks = (colours[None, :] == numbers[:, None]).astype(own.dtype)
        (slopes,) = jax.vmap(jax.vjp(direct, own)[1])(masks)
        slopes = slopes[0] if len(masks) == 1 else slopes[colours[owners], np.arange(len(own))]
        if len(aggregates):
            outer = jax.jacfwd(totals, 1)(own, aggregates, lambda product, _: product)
            inner = jax.jacrev(lambda x: self._to_hold(function, parts, x)[0])(own)
            slopes += ((outer if len(own) == self.count else outer[owners]) * inner.T).sum(axis=1)
        return slopes

    def _to_hold(
        self, function: Function, parts: Sequence[Array], own: Array
    ) -> tuple[Array, list[Array]]:
        """The aggregates as one vector, and what other owners add to each product."""
        aggregates, products = [jnp.zeros(0, own.dtype)], []

        def keep(aggregate: Array) -> Array:
            aggregates.append(aggregate.ravel().astype(own.dtype))
            return aggregate

        def keep_product(product: Array, diagonal_part: Array) -> Array:
            products.append(product - diagonal_part)
            return product

        if self.aggregate_size:
            self._run(function, parts, own, keep, keep_product)
        return jnp.concatenate(aggregates), products

    def _totals(
        self,
        function: Function,
        parts: Sequence[Array],
        weights: Array,
        own: Array,
        aggregates: Array,
        at_product: Callable[[Array, Array], Array],
    ) -> Array:
        """Each owner's weighted sum of results, with the given values for the aggregates."""
        used = 0

        def held(aggregate: Array) -> Array:
            nonlocal used
            used += aggregate.size
            given = aggregates[used - aggregate.size : used]
            return given.reshape(aggregate.shape).astype(aggregate.dtype)

        results = weights * self._run(function, parts, own, held, at_product)
        arrays = zip(jnp.split(results, np.cumsum(self.lengths)[:-1]), self.owned, strict=True)
        return self._by_owner([x for x, is_owned in arrays if is_owned and x.size])

    def _by_owner(self, arrays: Sequence[Array]) -> Array:
        return functools.reduce(jnp.add, (x.reshape(self.count, -1).sum(axis=1) for x in arrays))

    def _run(self, function: Function, parts: Sequence[Array], own: Array, *hooks: Any) -> Array:
        inputs = [*parts[: self.index], own, *parts[self.index + 1 :], *function.data]
        if not self.aggregate_size:
            return function(*inputs[: len(parts)])
        kinds = [_MOVING if k == self.index else _FIXED for k in range(len(inputs))]
        walk = _Walk(self.count, self.aggregate_size, *hooks)
        return walk.run(function.program.closed, inputs, kinds)[0][0]


# Whether a value depends on the owners' inputs, and whether through a product with a square matrix.
_FIXED, _MOVING, _MIXED = range(3)


class _Walk(NamedTuple):
    """Evaluates a jaxpr, and lets callers replace two kinds of array that depend on moving inputs:
    a small one that is computed from a large one, and the first product with a square matrix."""

    large: int
    small: int
    at_aggregate: Callable[[Array], Array]
    at_product: Callable[[Array, Array], Array]

    def run(
        self, program: ClosedJaxpr | Jaxpr, inputs: Sequence[Any], given: Sequence[int]
    ) -> tuple[list[Any], list[int]]:
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))
        known = dict(zip(jaxpr.invars, given, strict=True))

        def read(atoms: Sequence[Any]) -> tuple[list[Any], list[int]]:
            return (
                [x.val if isinstance(x, Literal) else values[x] for x in atoms],
                [_FIXED if isinstance(x, Literal) else known.get(x, _FIXED) for x in atoms],
            )

        for equation in jaxpr.eqns:
            operands, kinds = read(equation.invars)
            if equation.primitive.name in ("jit", "pjit") and any(kinds):
                results, kinds = self.run(equation.params["jaxpr"], operands, kinds)
            else:
                results, kinds = self._apply(equation, operands, kinds)
            values.update(zip(equation.outvars, results, strict=True))
            known.update(zip(equation.outvars, kinds, strict=True))
        return read(jaxpr.outvars)

    def _apply(self, equation: Any, operands: list[Any], kinds: list[int]) -> tuple[Any, list[int]]:
        primitive = equation.primitive
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
        if primitive.name == "dot_general" and sorted(kinds) == [_FIXED, _MOVING]:
            matrix, moving = (operands[kinds.index(kind)] for kind in (_FIXED, _MOVING))
            summed, batch = equation.params["dimension_numbers"]
            is_by_rows = tuple(summed[kinds.index(_MOVING)]) == (0,) and not batch[0]
            is_by_rows &= kinds[0] == _FIXED or moving.ndim == 1
            if is_by_rows and matrix.shape == (self.large, self.large):
                scales = diagonal(matrix).reshape(-1, *[1] * (moving.ndim - 1))
                part = scales.astype(results.dtype) * moving.astype(results.dtype)
                return [self.at_product(results, part)], [_MIXED]
        pairs = zip(equation.invars, kinds, strict=True)
        reduces = any(kind and x.aval.size >= self.large for x, kind in pairs)

        def replaced(x: Array) -> Array:
            is_small = reduces and 0 < x.size <= self.small
            return self.at_aggregate(x) if is_small and jnp.issubdtype(x.dtype, jnp.floating) else x

        results = list(map(replaced, results if primitive.multiple_results else [results]))
        return results, [max(kinds, default=_FIXED)] * len(results)


class _Question(Key):
    """A function with the indices among its data, which can shape its pattern."""

    def __init__(self, ownership: Ownership, function: Function) -> None:
        def is_index(x: Any) -> bool:
            return is_concrete(x) and not jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact)

        self.known = [np.asarray(x) if is_index(x) else None for x in function.data]
        self.ownership, self.function = ownership._replace(), function._replace(data=[])
        digests = [None if x is None else hashlib.sha256(x.tobytes()).digest() for x in self.known]
        super().__init__((function.program, jax.tree.structure(ownership), *digests))


@functools.lru_cache(32)
def _analysed(question: _Question) -> dict[str, Any]:
    """The fields of an `Ownership` that needs fewer products, if there is one."""
    function, count = question.function, question.ownership.count
    size = min(count // 2, _LARGEST_AGGREGATE)
    ownership = question.ownership._replace(aggregate_size=size)
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in function.program.closed.in_avals]
    part_count, own = len(types) - len(question.known), types[ownership.index]

    def to_hold(inputs: Sequence[Any]) -> Any:
        bound = function._replace(data=list(inputs[part_count:]))
        return ownership._to_hold(bound, inputs[:part_count], inputs[ownership.index])

    def square(own: Array, data: list[Array]) -> Array:
        *inputs, weights, aggregates = data
        first = own[: ownership.sizes[0]].reshape(count, -1)[:, 0]
        diagonal_parts = []

        def at_product(_: Array, part: Array) -> Array:
            # The diagonal suffices only if row k of both operand and product is owner k's alone.
            diagonal_parts.append(part.astype(weights.dtype))
            return part + first.astype(part.dtype).reshape(-1, *[1] * (part.ndim - 1))

        bound = function._replace(data=inputs[part_count:])
        totals = ownership._totals(bound, inputs[:part_count], weights, own, aggregates, at_product)
        return jnp.pad(ownership._by_owner([totals, *diagonal_parts]), (0, len(own) - count))

    aggregates, products = jax.eval_shape(to_hold, types)
    data = [*types, jax.ShapeDtypeStruct(function.output.shape, function.output.dtype), aggregates]
    known = [*[None] * part_count, *question.known, None, None]
    held = function._replace(program=Program(jax.make_jaxpr(square)(own, data)), data=data)
    pattern = jacobian_pattern(held, known)
    if pattern is None or pattern.nnz > count * own.size // 4:
        return {}
    rows, columns = pattern.nonzero()
    colours = _colour(sp.csr_array((rows >= 0, (rows, ownership.owners[columns])), (count, count)))
    colour_count = int(colours.max()) + 1
    if colour_count + 2 * aggregates.size >= count or (products and colour_count > 1):
        return {}
    return {"aggregate_size": size, "colour_count": colour_count, "colours": colours}


def _colour(dependence: sp.csr_array) -> np.ndarray:
    """Greedy colours that differ for two owners if either depends on the other."""
    graph = (dependence + dependence.T).tocsr()
    neighbours, starts = graph.indices.tolist(), graph.indptr.tolist()
    colours: list[int] = []
    for owner in range(graph.shape[0]):
        taken = {colours[k] for k in neighbours[starts[owner] : starts[owner + 1]] if k < owner}
        colours.append(next(colour for colour in range(len(taken) + 1) if colour not in taken))
    return np.array(colours, np.int32)
