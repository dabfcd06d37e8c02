"""The first-order conditions of players who optimise, derived by autodiff, as one `MCP`.

Its point is every player's unknowns, and then the multipliers: for each player those of the
inequalities and of the equations, and last the shared ones.
"""

import contextlib
import difflib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._base.inputs import as_array, cast, shape_error
from jaxcp._base.labels import Labels, advice_on_tracers
from jaxcp._base.pytree import Node
from jaxcp._base.status import Status
from jaxcp._forms.base import Form
from jaxcp._forms.optimality import Optimality, Players
from jaxcp._linalg.coo import concatenate
from jaxcp._linalg.own_slopes import Ownership
from jaxcp._methods.base import Attempt, Solver
from jaxcp._policy.default import Policy
from jaxcp._problems.base import Problem, Report
from jaxcp._problems.certificate import Certificate
from jaxcp._problems.layout import Arguments, Layout, flat_inputs
from jaxcp._problems.mcp import MCP
from jaxcp._problems.rectangular import Multipliers
from jaxcp._xla.function import Function

SHARED = "shared"
_NOTHING: Any = np.zeros(0, np.int32)


class Statement(NamedTuple):
    """A player as the user gave it, or the shared constraints."""

    name: Any
    """None for a program that is no part of a game."""
    sign: int
    """1 to minimise, -1 to maximise, and 0 if `main` gives the rows themselves."""
    main: Callable[..., Any] | None
    inequality: Callable[..., Any] | None
    equality: Callable[..., Any] | None
    lower: Any
    upper: Any
    args: tuple[Any, ...]
    labels: Labels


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

    def restore(self, flat: Any) -> Any:
        parts = zip(_split(flat, self.sizes), self.shapes, strict=True)
        return self.structure.unflatten(part.reshape(shape) for part, shape in parts)


class Player(Node):
    """A traced `Statement`. `function` takes each player's unknowns as a vector, and returns the
    objectives or rows, the inequalities and the equations as one."""

    _static = ("name", "sign", "unknowns", "main", "inequality", "equality")
    name: Any
    sign: int
    unknowns: Shapes
    main: tuple[int, ...]
    """The shape of the objective: empty for one player, and else the number of alike ones."""
    inequality: Shapes
    equality: Shapes
    function: Function
    ownership: Ownership | None

    def __init__(self, **fields: Any) -> None:
        self._assign(**fields)

    @property
    def constraint_counts(self) -> tuple[int, int]:
        return sum(self.inequality.sizes), sum(self.equality.sizes)

    @property
    def owned(self) -> list[bool]:
        """Which arrays of constraints have a row for each of the alike players."""
        shapes = *self.inequality.shapes, *self.equality.shapes
        return [bool(self.main) and shape[:1] == self.main for shape in shapes]

    def conditions(self, parts: Sequence[Array], index: int, y: Array) -> tuple[Array, Array]:
        """The rows of its unknowns and of its multipliers y."""
        count = math.prod(self.main)
        if not self.sign:
            return self.function(*parts), y

        def of_own(own: Array) -> Array:
            return self.function(*parts[:index], own, *parts[index + 1 :])

        weights = jnp.concatenate([jnp.full(count, self.sign, y.dtype), y])
        if self.ownership is None:
            values, pull_back = jax.vjp(of_own, parts[index])
            return pull_back(weights)[0], -values[count:]
        slopes = self.ownership.slopes(self.function, parts, weights)
        if all(self.ownership.owned):
            return slopes, -self.function(*parts)[count:] if len(y) else y
        values, pull_back = jax.vjp(of_own, parts[index])
        is_owned = np.repeat(self.ownership.owned, self.ownership.lengths)
        return slopes + pull_back(jnp.where(is_owned, 0, weights))[0], -values[count:]


class FirstOrder(Problem):
    """What `solve` makes of a `Minimize`, a `Maximize` or a `Game`, once it has the start."""

    players: list[Player]
    shared: Player | None
    """The game's own constraints, if it has any."""
    is_game: bool
    statements: list[Statement]
    problem: MCP
    start: Array
    retries: bool

    def __init__(
        self,
        statements: list[Statement],
        shared: Statement | None,
        args: tuple[Any, ...],
        z0: Any,
        solver: Solver | None,
    ) -> None:
        tracer = _Tracer(statements, shared, args, z0)
        players, dtype = tracer.players, tracer.origin.dtype
        lower: list[Any] = []
        upper: list[Any] = []
        for statement, layout in zip(statements, tracer.layouts, strict=True):
            with _naming(statement):
                lower.append(
                    layout.flatten_bound("lower", statement.lower, dtype, _LEAST[statement.sign])
                )
                upper.append(layout.flatten_bound("upper", statement.upper, dtype))
        for player in players:
            inequalities, equations = player.constraint_counts
            lower.append(np.repeat(np.array([0, -np.inf], dtype), [inequalities, equations]))
        count = sum(sum(player.constraint_counts) for player in players)
        bounds = [concatenate(lower), concatenate([*upper, np.full(count, np.inf, dtype)])]
        # An `MCP` has faster kernels for the bounds that it gets as its default numbers.
        has_equations = any(player.constraint_counts[1] for player in players)
        if not has_equations and _are_all([each.lower for each in statements], 0):
            bounds[0] = 0.0
        if _are_all([each.upper for each in statements], math.inf):
            bounds[1] = math.inf
        self._assign(players=players[: len(statements)], statements=statements)
        self._assign(shared=players[-1] if len(players) > len(statements) else None)
        self._assign(is_game=shared is not None, retries=solver is None)
        self._assign(start=concatenate([tracer.origin, np.zeros(count, dtype)]))
        self._assign(problem=MCP(partial(_conditions, self.players, self.shared), *bounds))

    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Form, Array | None]:
        return self.problem._reduce(self.start, solver)

    def _optimality(self) -> Optimality | None:
        """Players with equally many unknowns and constraints are checked together."""
        unknowns, multipliers = _divide(self.players, self.shared, np.arange(len(self.start)))
        alike: dict[tuple[int, int], list[Players]] = {}
        for player, own, rows in zip(self.players, unknowns, multipliers, strict=False):
            count = math.prod(player.main)
            if not (player.sign and own.size):
                continue
            columns = [x.reshape(count, -1) for x in _split(own, player.unknowns.sizes)]
            arrays = _split(rows, [*player.inequality.sizes, *player.equality.sizes])
            pairs = [*zip(arrays, player.owned, strict=True), (multipliers[-1], False)]
            pairs = pairs if self.shared is not None else pairs[:-1]
            rows = [x.reshape(count, -1) if owned else np.tile(x, (count, 1)) for x, owned in pairs]
            group = Players(*(np.hstack(x).astype(np.int32) for x in (columns, rows)))
            alike.setdefault((group.unknowns.shape[1], group.multipliers.shape[1]), []).append(
                group
            )
        groups = [Players(*map(np.vstack, zip(*each, strict=True))) for each in alike.values()]
        primal = sum(map(len, unknowns))
        return Optimality(primal, Policy(None, True), self.retries, groups) if groups else None

    def _restate(self, form: Form, attempt: Attempt) -> Attempt:
        players, shared = jax.tree.map(lambda _: None, (self.players, self.shared))
        answer, certificate = _answer(
            players, shared, attempt.point, attempt.f, attempt.certificate
        )
        return attempt._replace(f=answer, certificate=certificate)

    def _report(self, attempt: Attempt, z0: Any) -> Report:
        return attempt.f

    def _advice(self) -> dict[int, str]:
        return {
            Status.STALLED: (
                "no step made progress, and z is the best point seen. If the residual is large, an "
                "objective may be unbounded or have a kink, the constraints may conflict, or "
                "another z0 may do better."
            )
        }


_LEAST = {1: -math.inf, -1: -math.inf, 0: 0.0}  # the lower bound of what a dictionary leaves out


def _are_all(bounds: list[Any], number: float) -> bool:
    return all(type(bound) in (int, float) and bound == number for bound in bounds)


def _split(vector: Any, sizes: Sequence[int]) -> list[Any]:
    ends = np.cumsum(sizes, dtype=int).tolist()
    return [vector[end - size : end] for end, size in zip(ends, sizes, strict=True)]


def _divide(
    players: list[Player], shared: Player | None, point: Any
) -> tuple[list[Any], list[Any]]:
    """Each player's unknowns, and each one's multipliers with the shared ones last."""
    sizes = [sum(player.unknowns.sizes) for player in players]
    sizes += [sum(each.constraint_counts) for each in (*players, shared) if each is not None]
    parts = _split(point, sizes)
    return parts[: len(players)], parts[len(players) :]


# `jit` keeps the derivatives' programs, so a later solve traces only the user's own functions.
@jax.jit
def _conditions(players: list[Player], shared: Player | None, point: Array) -> Array:
    parts, multipliers = _divide(players, shared, point)
    pairs = [each.conditions(parts, k, multipliers[k]) for k, each in enumerate(players)]
    slopes, rows = map(list, zip(*pairs, strict=True))
    if shared is not None:
        values, pull_back = jax.vjp(shared.function, *parts)
        pulls = zip(players, slopes, pull_back(multipliers[-1]), strict=True)
        slopes = [slope + pull if player.sign else slope for player, slope, pull in pulls]
        rows.append(-values)
    return jnp.concatenate([*slopes, *rows])


@jax.jit
def _answer(
    players: list[Player], shared: Player | None, point: Array, f: Array, direction: Array | None
) -> tuple[Report, Certificate]:
    def by_player(vector: Array) -> Any:
        parts = zip(players, _divide(players, shared, vector)[0], strict=True)
        return {player.name: player.unknowns.restore(part) for player, part in parts}

    inequality, equality = {SHARED: point[:0]}, {SHARED: point[:0]}
    for player, y in zip((*players, shared), _divide(players, shared, point)[1], strict=False):
        assert player is not None
        first, second = _split(y, player.constraint_counts)
        inequality[player.name] = player.inequality.restore(first)
        equality[player.name] = player.equality.restore(second)
    moves = by_player(jnp.zeros_like(point) if direction is None else direction)
    if players[0].name is None:
        multipliers = Multipliers(inequality[None], equality[None])
        return Report(by_player(point)[None], by_player(f)[None], multipliers), Certificate(
            moves[None]
        )

    def could_improve(player: Player) -> Array:
        leaves, depth = jax.tree.leaves(moves[player.name]), len(player.main) * abs(player.sign)
        return jnp.stack([(x != 0).any(tuple(range(depth, x.ndim))) for x in leaves]).any(axis=0)

    report = Report(by_player(point), by_player(f), Multipliers(inequality, equality))  # type: ignore[arg-type]
    return report, Certificate(moves, players={each.name: could_improve(each) for each in players})


class _Tracer:
    """Traces each statement's functions once, in the widest dtype that any of them has."""

    def __init__(
        self, statements: list[Statement], shared: Statement | None, args: tuple[Any, ...], z0: Any
    ) -> None:
        self.names = None if shared is None else [each.name for each in statements]
        has_shared = shared is not None and (shared.inequality or shared.equality)
        everyone = [*statements, shared] if shared is not None and has_shared else statements
        self.arguments, self.shared_count = (
            Arguments(sum((x.args for x in everyone), args)),
            len(args),
        )
        self.origin, self.data = flat_inputs(Layout(z0), self.arguments)
        self.layouts = [Layout(z0)] if self.names is None else [Layout(z0[x]) for x in self.names]
        self.players = self._trace_all(everyone)
        widest = max((x.function.output.dtype for x in self.players), key=lambda x: x.itemsize)
        if widest != self.origin.dtype:  # a function closes over wider data
            self.origin = self.origin.astype(widest)
            self.players = self._trace_all(everyone)

    def _trace_all(self, statements: list[Statement]) -> list[Player]:
        ends = np.cumsum([self.shared_count, *(len(each.args) for each in statements)]).tolist()
        return [self._trace(k, each, slice(*ends[k : k + 2])) for k, each in enumerate(statements)]

    def _trace(self, index: int, statement: Statement, own_args: slice) -> Player:
        # The shared constraints come last, and have no unknowns of their own.
        layout = self.layouts[index] if index < len(self.layouts) else Layout(np.zeros(0))
        shapes: dict[str, Any] = {}

        def flat(parts: tuple[Array, ...], data: dict[str, Any]) -> Array:
            trees = [each.restore(part) for each, part in zip(self.layouts, parts, strict=True)]
            z = trees[0] if self.names is None else dict(zip(self.names, trees, strict=True))
            args = self.arguments.restore(data)
            args = z, *args[: self.shared_count], *args[own_args]
            with _naming(statement, z), advice_on_tracers():
                main = _main(statement, layout, args, self.names is not None)
                inequality = _constraints("inequality", statement.inequality, args)
                equality = _constraints("equality", statement.equality, args)
            shapes.update(
                main=main.shape, inequality=Shapes.of(inequality), equality=Shapes.of(equality)
            )
            return _joined(main, inequality, equality, parts[0].dtype)

        sizes = [sum(map(math.prod, each.shapes)) for each in self.layouts]
        examples = tuple(jax.ShapeDtypeStruct((size,), self.origin.dtype) for size in sizes)
        function, own = (
            Function(flat, examples, self.data),
            Shapes(layout.structure, (*layout.shapes,)),
        )
        player = Player(name=statement.name, sign=statement.sign, unknowns=own, **shapes)
        ownership = None
        if statement.sign and math.prod(player.main) > 1:
            lengths = [*player.main, *player.inequality.sizes, *player.equality.sizes]
            owned = [True, *player.owned]
            ownership = Ownership(function, index, player.main[0], own.sizes, lengths, owned)
        return player._replace(function=function, ownership=ownership)


def _joined(main: Array, inequality: Any, equality: Any, least: np.dtype) -> Array:
    """One vector, in the widest dtype."""

    def switched(x: Array) -> Array:
        """An infinite limit switches its constraint off."""
        return jnp.where(x == -jnp.inf, -1, x) if x.dtype.kind == "f" else x

    trees = main, jax.tree.map(switched, inequality), equality
    leaves = [x for x in jax.tree.leaves(trees) if x.size]
    stated = [x.dtype for x in leaves if x.dtype.kind == "f" and not x.weak_type]
    dtype = max([least, *stated], key=lambda each: each.itemsize)
    vectors = [cast(x if x.ndim == 1 else x.ravel(), dtype) for x in leaves] or [
        jnp.zeros(0, dtype)
    ]
    return vectors[0] if len(vectors) == 1 else jnp.concatenate(vectors)


def _main(statement: Statement, layout: Layout, args: tuple[Any, ...], is_game: bool) -> Array:
    """The objectives, or the rows of an `MCP`."""
    if statement.main is None:
        return _NOTHING
    result = statement.main(*args)
    if not statement.sign:
        return layout.flatten_result(result)
    value = _array("the objective", result)
    length = value.shape[0] if value.ndim else 1
    if is_game and value.size == length and all(x[:1] == (length,) for x in layout.shapes):
        return value.reshape(length)
    if value.size == 1:
        return value.reshape(())
    if not is_game:
        raise ValueError(
            f"the objective has shape {value.shape}, but a scalar was expected. Sum it, or for one "
            "player for each entry put it in a Game."
        )
    shapes = ", ".join(map(str, layout.shapes))
    expected = (
        f"a scalar, or an entry for each leading index of the unknown, whose shape is {shapes},"
    )
    raise shape_error("the objective", value.shape, expected)


def _constraints(name: str, function: Callable[..., Any] | None, args: tuple[Any, ...]) -> Any:
    """A pytree of arrays, in which a list of scalars has become a vector."""

    def is_vector(value: Any) -> bool:
        return type(value) in (list, tuple) and all(
            np.isscalar(x) or getattr(x, "ndim", 1) == 0 for x in value
        )

    def array(value: Any) -> Array:
        result = jnp.asarray(value) if is_vector(value) else _array(f"the result of {name}", value)
        if result.dtype == bool:
            raise TypeError(
                f"{name} returns the result of a comparison, but numbers were expected: write "
                + ("a <= b" if name == "inequality" else "a == b")
                + " as a - b"
            )
        return result

    if function is None:
        return _NOTHING
    return jax.tree.map(array, function(*args), is_leaf=lambda x: x is None or is_vector(x))


def _array(name: str, value: Any) -> Array:
    # A Python number must stay weak, or it would widen a problem in float32.
    return jnp.asarray(value if isinstance(value, float) else as_array(name, value))


@contextlib.contextmanager
def _naming(statement: Statement, z: Any = None) -> Iterator[None]:
    """Says whose function or bound an error comes from."""
    who = "the shared constraints" if statement.main is None else f"the player {statement.name!r}"
    prefix = "" if statement.name is None else f"in {who}, "
    try:
        yield
    except KeyError as error:
        if not isinstance(z, dict):
            raise
        close = difflib.get_close_matches(str(error.args[0]), list(map(str, z)), n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"z has the keys {list(z)[:20]}."
        raise ValueError(f"{prefix}a function asks for the key {error}. {hint}") from error
    except Exception as error:
        if type(error) in (TypeError, ValueError) and prefix:
            raise type(error)(f"{prefix}{error}") from error
        if prefix:
            error.add_note(f"This happened in {who}.")
        raise
