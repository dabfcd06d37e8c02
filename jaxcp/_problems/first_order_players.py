"""A player's objective and constraints, traced to one function of flat vectors."""

import contextlib
import difflib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._base.inputs import as_array, cast, shape_error
from jaxcp._base.labels import Labels, advice_on_tracers, is_table
from jaxcp._base.pytree import Node
from jaxcp._linalg.own_slopes import Ownership
from jaxcp._problems.layout import Arguments, Layout, flat_inputs
from jaxcp._problems.tables import with_tables
from jaxcp._xla.function import Function

SHARED = "shared"
"""The name of a game's own constraints, which count as a last player with no unknowns."""
_EMPTY: Any = np.zeros(0, np.int32)


class Statement(NamedTuple):
    """A player as the user gave it."""

    name: Any
    """None for a program that is no part of a game."""
    sign: int
    """1 to minimise, -1 to maximise, and 0 if there is no objective."""
    main: Callable[..., Any] | None
    """The objective, or the f of an `MCP`."""
    inequality: Callable[..., Any] | None
    equality: Callable[..., Any] | None
    start: Layout = Layout(_EMPTY)
    lower: Any = 0.0
    upper: Any = math.inf
    args: tuple[Any, ...] = ()
    labels: Labels = {}  # noqa: RUF012


class Shapes(NamedTuple):
    """Those of a pytree of arrays, which are stored one after another in a vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "Shapes":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(leaf.shape for leaf in leaves))

    @property
    def sizes(self) -> list[int]:
        return list(map(math.prod, self.shapes))

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def restore(self, flat: Any) -> Any:
        parts = zip(split(flat, self.sizes), self.shapes, strict=True)
        return self.structure.unflatten(part.reshape(shape) for part, shape in parts)


class Player(Node):
    """A traced `Statement`."""

    _static = ("name", "sign", "unknowns", "main", "inequality", "equality")
    name: Any
    sign: int
    unknowns: Shapes
    main: tuple[int, ...]
    """The shape of the main function's result. A vector of objectives stands for many players."""
    inequality: Shapes
    equality: Shapes
    function: Function
    """From a vector for each player to one that joins the results of the three functions."""
    ownership: Ownership | None
    """For a vector of objectives."""

    def __init__(self, **fields: Any) -> None:
        self._assign(**fields)

    @property
    def constraint_sizes(self) -> list[int]:
        return [*self.inequality.sizes, *self.equality.sizes]

    @property
    def owned(self) -> list[bool]:
        """Which arrays of constraints have a row for each entry of a vector of objectives."""
        shapes = *self.inequality.shapes, *self.equality.shapes
        return [bool(self.main) and shape[:1] == self.main for shape in shapes]


def split(vector: Any, sizes: Sequence[int]) -> list[Any]:
    ends = np.cumsum(sizes, dtype=int).tolist()
    return [vector[end - size : end] for end, size in zip(ends, sizes, strict=True)]


def trace(statements: list[Statement], args: tuple[Any, ...]) -> tuple[list[Player], Array]:
    """The players and their start as one vector, in the widest dtype that any function has."""
    starts = {each.name: _tree(each.start) for each in statements if each.name != SHARED}
    arguments = Arguments(sum((each.args for each in statements), args))
    origin, data = flat_inputs(Layout(starts.get(None, starts)), arguments)
    counts = [len(args), *(len(each.args) for each in statements)]

    def call(index: int, shapes: dict[str, Any], parts: Any, data: dict[str, Any]) -> Array:
        pairs = zip(statements, parts, strict=True)
        z = {x.name: x.start.restore(part) for x, part in pairs if x.name != SHARED}
        common, *own = split(arguments.restore(data), counts)
        main, *limits = _evaluate(statements[index], z.get(None, z), *common, *own[index])
        shapes.update(main=main.shape, inequality=Shapes.of(limits[0]))
        shapes.update(equality=Shapes.of(limits[1]))
        return _joined([main, *limits], parts[0].dtype)

    def player(index: int, dtype: np.dtype) -> Player:
        shapes: dict[str, Any] = {}  # known once the functions have run
        flat: Any = functools.partial(call, index, shapes)
        tables = {name: x for name, x in arguments.leaves.items() if is_table(x)}
        examples = tuple(jax.ShapeDtypeStruct((each.size,), dtype) for each in unknowns)
        function = Function(with_tables(flat, tables) if tables else flat, examples, data)
        name, sign = statements[index][:2]
        result = Player(name=name, sign=sign, unknowns=unknowns[index], function=function, **shapes)
        return result._replace(ownership=_ownership(result, index))

    unknowns = [Shapes(each.start.structure, tuple(each.start.shapes)) for each in statements]
    players = [player(k, origin.dtype) for k in range(len(statements))]
    widest = max((each.function.output.dtype for each in players), key=lambda x: x.itemsize)
    if widest == origin.dtype:
        return players, origin
    return [player(k, widest) for k in range(len(statements))], origin.astype(widest)


def _tree(layout: Layout) -> Any:
    return layout.structure.unflatten(layout.leaves)


def _ownership(player: Player, index: int) -> Ownership | None:
    if not player.sign or (count := math.prod(player.main)) <= 1:
        return None
    lengths, owned = [count, *player.constraint_sizes], [True, *player.owned]
    return Ownership(player.function, index, count, player.unknowns.sizes, lengths, owned)


def _evaluate(statement: Statement, z: Any, *args: Any) -> tuple[Array, Any, Any]:
    with naming(statement, z), advice_on_tracers():
        main = _EMPTY
        if statement.main is not None:
            main = _main(statement, statement.main(z, *args))
        inequality = _constraints("inequality", statement.inequality, z, *args)
        equality = _constraints("equality", statement.equality, z, *args)
    return main, jax.tree.map(_slack_if_infinite, inequality), equality


def _slack_if_infinite(x: Array) -> Array:
    """An infinite limit switches its inequality off."""
    return jnp.where(x == -jnp.inf, -1, x) if x.dtype.kind == "f" else x


def _joined(tree: Any, least: np.dtype) -> Array:
    """One vector, in the widest dtype."""
    leaves = [x for x in jax.tree.leaves(tree) if x.size] or [jnp.zeros(0, least)]
    stated = [x.dtype for x in leaves if x.dtype.kind == "f" and not x.weak_type]
    dtype = max([least, *stated], key=lambda each: each.itemsize)
    return jnp.concatenate([cast(x.reshape(-1), dtype) for x in leaves])


def _main(statement: Statement, result: Any) -> Array:
    if not statement.sign:
        return statement.start.flatten_result(result)
    value, shapes = _array("the objective", result), statement.start.shapes
    is_game, length = statement.name is not None, len(value) if value.ndim else 1
    if is_game and value.size == length and all(shape[:1] == (length,) for shape in shapes):
        return value.reshape(length)
    if value.size == 1:
        return value.reshape(())
    if is_game:
        own = ", ".join(map(str, shapes))
        expected = f"a scalar, or an entry for each leading index of the unknown of shape {own},"
        raise shape_error("the objective", value.shape, expected)
    raise ValueError(
        f"the objective has shape {value.shape}, but a scalar was expected. Sum it, or for one "
        "player for each entry put it in a Game."
    )


def _constraints(name: str, function: Callable[..., Any] | None, *args: Any) -> Any:
    """A pytree of arrays, in which a list of scalars has become a vector."""

    def is_vector(value: Any) -> bool:
        return type(value) in (list, tuple) and all(
            np.isscalar(x) or getattr(x, "ndim", 1) == 0 for x in value
        )

    def array(value: Any) -> Array:
        parts = value if is_vector(value) else [value]
        parts = [_array(f"the result of {name}", part) for part in parts]
        return jnp.asarray(parts) if is_vector(value) else parts[0]

    if function is None:
        return _EMPTY
    return jax.tree.map(array, function(*args), is_leaf=lambda x: x is None or is_vector(x))


def _array(name: str, value: Any) -> Array:
    if getattr(value, "dtype", type(value)) == np.dtype(bool):
        raise TypeError(
            f"{name} is a comparison, but numbers were expected: write a <= b or a == b as a - b"
        )
    # A Python number must stay weak, or it would widen a problem in float32.
    return jnp.asarray(value if isinstance(value, float) else as_array(name, value))


@contextlib.contextmanager
def naming(statement: Statement, z: Any = None) -> Iterator[None]:
    """Says whose function or bound an error comes from."""
    who = "the shared constraints" if statement.main is None else f"the player {statement.name!r}"
    prefix = "" if statement.name is None else f"in {who}, "
    try:
        yield
    except Exception as error:
        if isinstance(error, KeyError) and isinstance(z, dict) and error.args:
            hint = suggestion(error.args[0], z)
            raise ValueError(f"{prefix}a function asks for the key {error}. {hint}") from error
        if prefix and type(error) in (TypeError, ValueError):
            raise type(error)(f"{prefix}{error}") from error
        if prefix:
            error.add_note(f"This happened in {who}.")
        raise


def suggestion(key: Any, z: Any) -> str:
    close = difflib.get_close_matches(str(key), list(map(str, z)), n=1)
    return f"Did you mean {close[0]!r}?" if close else f"z has the keys {list(z)[:20]}."
