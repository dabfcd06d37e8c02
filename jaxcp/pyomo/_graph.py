"""Scalar expressions, evaluated together: one array operation for each operator at each depth.

So the size of the program follows the depth of the model's rules, and not the number of its rows.
"""

from collections.abc import Hashable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

UNKNOWNS = ""
"""The name of the input that holds the unknowns. The other inputs are parameters."""

Operand = int | float
"""The number of a node, or a constant."""


class Sum(NamedTuple):
    nodes: list[int]
    weights: list[float]
    constant: float


class _Group(NamedTuple):
    """The nodes that one array operation computes."""

    operation: str
    """The name of a NumPy function, "sum" or "input"."""
    depth: int
    source: int
    """2 if its nodes depend on unknowns, 1 if on parameters alone, and else 0."""
    detail: Hashable
    """An input's name, or the source of each operand."""


class _Gather(NamedTuple):
    """Entries of the concatenation of some groups' values."""

    groups: list[int]
    indices: np.ndarray


class _Step(NamedTuple):
    operation: str
    operands: list[Any]


class Graph:
    def __init__(self) -> None:
        self._numbers: dict[_Group, int] = {}
        self._groups: list[_Group] = []
        self._members: list[list[Any]] = []
        self._group_of: list[int] = []
        self._place: list[int] = []

    def input(self, name: str, position: int) -> int:
        return self._add(_Group("input", 0, 2 if name == UNKNOWNS else 1, name), position)

    def apply(self, operation: str, *operands: Operand) -> int:
        # Operands of different sources stay apart. Gathered with unknowns, an exponent would get a
        # zero tangent, which the logarithm of a negative base would turn into NaN.
        groups = [None if type(x) is float else self._group(x) for x in operands]
        sources = tuple(-1 if each is None else each.source for each in groups)
        depth = 1 + max(0 if each is None else each.depth for each in groups)
        return self._add(_Group(operation, depth, max(0, *sources), sources), operands)

    def add(self, terms: Sum) -> Operand:
        if not terms.nodes:
            return terms.constant
        if terms.weights == [1] and terms.constant == 0:
            return terms.nodes[0]
        depth = 1 + max(self._group(node).depth for node in terms.nodes)
        return self._add(_Group("sum", depth, 1 + self.has_unknowns(terms), None), terms)

    def has_unknowns(self, terms: Sum) -> bool:
        return any(self._group(node).source == 2 for node in terms.nodes)

    def program(self, rows: Sequence[Sum]) -> "Program":
        group_of, place = np.array(self._group_of, int), np.array(self._place, int)
        sizes, needed = np.array(list(map(len, self._members)), int), set()

        def gather(nodes: Any) -> _Gather:
            nodes = np.fromiter(nodes, int)
            groups, which = np.unique(group_of[nodes], return_inverse=True)
            starts = np.cumsum(sizes[groups]) - sizes[groups]
            needed.update(groups.tolist())
            return _Gather(groups.tolist(), (starts[which] + place[nodes]).astype(np.int32))

        def step(operation: str, members: Sequence[Any], detail: Any) -> _Step:
            if operation == "input":
                return _Step(operation, [detail, np.array(members, np.int32)])
            if operation != "sum":
                columns = zip(*members, strict=True)
                operands = [np.array(x) if type(x[0]) is float else gather(x) for x in columns]
                return _Step(operation, operands)
            terms = gather(chain.from_iterable(each.nodes for each in members))
            weights = np.fromiter(chain.from_iterable(each.weights for each in members), float)
            lengths = np.array([len(each.nodes) for each in members], int)
            targets = np.repeat(np.arange(len(members), dtype=np.int32), lengths)
            return _Step("sum", [terms, weights, targets, np.array([x.constant for x in members])])

        steps = {-1: step("sum", rows, None)}
        for group in sorted(self._groups, key=lambda group: -group.depth):
            if (number := self._numbers[group]) in needed:
                steps[number] = step(group.operation, self._members[number], group.detail)
        return Program(dict(reversed(steps.items())))

    def _group(self, node: Any) -> _Group:
        return self._groups[self._group_of[node]]

    def _add(self, group: _Group, member: Any) -> int:
        if (number := self._numbers.get(group)) is None:
            number = self._numbers[group] = len(self._groups)
            self._groups.append(group)
            self._members.append([])
        self._group_of.append(number)
        self._place.append(len(self._members[number]))
        self._members[number].append(member)
        return len(self._place) - 1


class Program:
    """Computes a vector of rows from named input vectors."""

    def __init__(self, steps: dict[int, _Step]) -> None:
        self._steps = steps
        self.inputs = [x.operands[0] for x in steps.values() if x.operation == "input"]

    def __call__(self, inputs: Mapping[str, Any], xp: Any, dtype: Any) -> Any:
        """`xp` is `numpy` or `jax.numpy`."""
        values: dict[int, Any] = {}

        def read(operand: Any) -> Any:
            if not isinstance(operand, _Gather):
                return operand.astype(dtype) if operand.dtype == float else operand
            if not operand.groups:
                return np.zeros(0, dtype)
            return _take(xp.concatenate([values[k] for k in operand.groups]), operand.indices)

        with np.errstate(all="ignore"):
            for number, (operation, operands) in self._steps.items():
                if operation == "input":
                    value = _take(inputs[operands[0]], operands[1])
                elif operation == "sum":
                    value = _segment_sum(xp, *map(read, operands))
                else:
                    value = getattr(xp, operation)(*map(read, operands))
                values[number] = value.astype(dtype)
        return values[-1]

    def pattern(self, size: int) -> sp.csr_array:
        """Marks, for each row, those of the `size` unknowns that occur in it."""
        marks: dict[int, Any] = {}

        def read(operand: _Gather) -> Any:
            parts = [marks[k] for k in operand.groups] or [sp.csr_array((0, size), dtype=bool)]
            return sp.vstack(parts, "csr")[operand.indices]

        def selection(rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
            return sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)

        for number, (operation, operands) in self._steps.items():
            if operation == "input":
                name, positions = operands
                columns = positions if name == UNKNOWNS else positions[:0]
                marks[number] = selection(np.arange(len(columns)), columns, (len(positions), size))
            elif operation == "sum":
                terms, _, targets, constants = operands
                shape = len(constants), len(targets)
                marks[number] = selection(targets, np.arange(len(targets)), shape) @ read(terms)
            else:
                parts = [read(x) for x in operands if isinstance(x, _Gather)]
                empty = None if parts else sp.csr_array((len(operands[0]), size), dtype=bool)
                marks[number] = sum(parts[1:], parts[0]) if parts else empty
        return marks[-1]


def _take(values: Any, indices: np.ndarray) -> Any:
    if np.array_equal(indices, np.arange(indices[0], indices[0] + len(indices))):
        return values[indices[0] : indices[-1] + 1]
    if isinstance(values, np.ndarray):
        return values[indices]
    return values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _segment_sum(xp: Any, terms: Any, weights: Any, targets: np.ndarray, constants: Any) -> Any:
    if xp is np:
        return constants + np.bincount(targets, weights * terms, len(constants))
    if np.array_equal(targets, np.arange(len(constants))):
        return constants + weights * terms
    return (
        xp.asarray(constants)
        .at[targets]
        .add(
            weights * terms,
            indices_are_sorted=True,
            mode="promise_in_bounds",
            wrap_negative_indices=False,
        )
    )
