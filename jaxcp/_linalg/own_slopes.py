"""The slope of each of many outputs in its own inputs, at far less than one derivative for each.

Output i owns some of the inputs, and depends on the others through a few aggregates, such as a
total, or through a few neighbours. Each aggregate costs two products. With the aggregates held,
outputs of one colour do not depend on each other's inputs, and one product serves them all.
"""

import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxcp._base.pytree import Node, is_concrete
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

    _static = ("index", "count", "sizes", "lengths", "owned", "colour_count", "aggregate_size")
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
        self._assign(owned=tuple(owned), aggregate_size=0, colour_count=count, colours=None)
        if count > _FEWEST_TO_ANALYSE and not function.varying_axes:
            vars(self).update(_analysed(_Question(self, function)))

    @property
    def owners(self) -> np.ndarray:
        """The owner of each input."""
        return np.concatenate([np.arange(self.count).repeat(n // self.count) for n in self.sizes])

    def slopes(self, function: Function, parts: Sequence[Array], weights: Array) -> Array:
        """For each input, the slope of the weighted sum of the results that have its owner."""
        own, owners = parts[self.index], self.owners
        totals, aggregates = self._split(function, parts, weights)
        values = aggregates(own)
        colours = np.arange(self.count) if self.colours is None else self.colours
        masks = (colours[None, :] == np.arange(self.colour_count)[:, None]).astype(own.dtype)
        if len(own) == self.count:  # forward mode lets XLA compute only the entries that are kept
            products = jax.vmap(lambda x: jax.jvp(lambda y: totals(y, values), (own,), (x,))[1])(
                masks
            )
        else:
            products = jax.vmap(jax.vjp(lambda y: totals(y, values), own)[1])(masks)[0]
        slopes = (
            products[0] if len(products) == 1 else products[colours[owners], np.arange(len(own))]
        )
        if len(values):
            through = jax.jacfwd(totals, 1)(own, values)
            through = through if len(own) == self.count else through[owners]
            slopes += (through * jax.jacrev(aggregates)(own).T).sum(axis=1)
        return slopes

    def _split(
        self, function: Function, parts: Sequence[Array], weights: Array
    ) -> tuple[Callable[[Array, Array], Array], Callable[[Array], Array]]:
        """The owners' sums as a function of the inputs and the aggregates, and the aggregates."""

        def run(own: Array, at_aggregate: Callable[[Array], Array]) -> Array:
            inputs = [*parts[: self.index], own, *parts[self.index + 1 :]]
            if not self.aggregate_size:
                return function(*inputs)
            moving = [x is own for x in (*inputs, *function.data)]
            walk = _Walk(self.count, self.aggregate_size, at_aggregate)
            return walk.run(function.program.closed, [*inputs, *function.data], moving)[0][0]

        def totals(own: Array, values: Array) -> Array:
            used = 0

            def replace(aggregate: Array) -> Array:
                nonlocal used
                used += aggregate.size
                given = values[used - aggregate.size : used]
                return given.reshape(aggregate.shape).astype(aggregate.dtype)

            arrays = jnp.split(weights * run(own, replace), np.cumsum(self.lengths)[:-1])
            rows = (
                x for x, is_owned in zip(arrays, self.owned, strict=True) if is_owned and x.size
            )
            return functools.reduce(jnp.add, (x.reshape(self.count, -1).sum(axis=1) for x in rows))

        def aggregates(own: Array) -> Array:
            found = [jnp.zeros(0, own.dtype)]

            def keep(aggregate: Array) -> Array:
                found.append(aggregate.ravel().astype(own.dtype))
                return aggregate

            if self.aggregate_size:
                run(own, keep)
            return jnp.concatenate(found)

        return totals, aggregates


class _Walk:
    """Evaluates a jaxpr, and passes through `at_aggregate` each small array that is computed from a
    large one that depends on the moving inputs."""

    def __init__(self, large: int, small: int, at_aggregate: Callable[[Array], Array]) -> None:
        self.large, self.small, self.at_aggregate = large, small, at_aggregate

    def run(
        self, program: ClosedJaxpr | Jaxpr, inputs: Sequence[Any], moving: Sequence[bool]
    ) -> tuple[list[Any], list[bool]]:
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))
        moved = {x for x, is_moving in zip(jaxpr.invars, moving, strict=True) if is_moving}

        def read(atoms: Sequence[Any]) -> tuple[list[Any], list[bool]]:
            return (
                [x.val if isinstance(x, Literal) else values[x] for x in atoms],
                [not isinstance(x, Literal) and x in moved for x in atoms],
            )

        for equation in jaxpr.eqns:
            operands, flags = read(equation.invars)
            if equation.primitive.name in ("jit", "pjit") and any(flags):
                results, flags = self.run(equation.params["jaxpr"], operands, flags)
            else:
                results = list(self._apply(equation, operands, flags))
                flags = [any(flags)] * len(results)
            values.update(zip(equation.outvars, results, strict=True))
            moved.update(x for x, flag in zip(equation.outvars, flags, strict=True) if flag)
        return read(jaxpr.outvars)

    def _apply(self, equation: Any, operands: list[Any], moving: list[bool]) -> Iterator[Any]:
        primitive = equation.primitive
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
        pairs = zip(equation.invars, moving, strict=True)
        reduces = any(is_moving and x.aval.size >= self.large for x, is_moving in pairs)
        for result in results if primitive.multiple_results else [results]:
            is_small = reduces and 0 < result.size <= self.small
            is_real = is_small and jnp.issubdtype(result.dtype, jnp.floating)
            yield self.at_aggregate(result) if is_real else result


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
    ownership = question.ownership._replace(aggregate_size=min(count // 2, _LARGEST_AGGREGATE))
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in function.program.closed.in_avals]
    part_count, own = len(types) - len(question.known), types[ownership.index]

    def split(inputs: Sequence[Any], weights: Array) -> Any:
        data = list(inputs[part_count:])
        return ownership._split(function._replace(data=data), inputs[:part_count], weights)

    def square(own: Array, data: list[Array]) -> Array:
        *inputs, weights, values = data
        return jnp.pad(split(inputs, weights)[0](own, values), (0, len(own) - count))

    weights = jax.ShapeDtypeStruct(function.output.shape, function.output.dtype)
    values = jax.eval_shape(lambda own, *data: split(*data)[1](own), own, types, weights)
    data = [*types, weights, values]
    held = function._replace(program=Program(jax.make_jaxpr(square)(own, data)), data=data)
    pattern = jacobian_pattern(held, [*[None] * part_count, *question.known, None, None])
    if pattern is None or pattern.nnz > count * own.size // 4:
        return {}
    rows, columns = pattern.nonzero()
    colours = _colour(sp.csr_array((rows >= 0, (rows, ownership.owners[columns])), (count, count)))
    colour_count = int(colours.max()) + 1
    if colour_count + 2 * values.size >= count:
        return {}
    size = ownership.aggregate_size if values.size else 0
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
