"""The first-order conditions of players who optimise, derived by autodiff, as one `MCP`.

Its point is every player's unknowns, and then every player's multipliers: those of its
inequalities and those of its equations.
"""

import math
from collections import OrderedDict, defaultdict
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._base.status import Status
from jaxcp._forms.base import Form
from jaxcp._forms.optimality import Optimality, Players
from jaxcp._linalg.coo import concatenate
from jaxcp._methods.base import Attempt, Solver
from jaxcp._policy.default import Policy
from jaxcp._problems.base import Problem, Report
from jaxcp._problems.certificate import Certificate
from jaxcp._problems.first_order_players import SHARED, Player, Statement, naming, split, trace
from jaxcp._problems.mcp import MCP
from jaxcp._problems.rectangular import Multipliers


class FirstOrder(Problem):
    """What `solve` makes of a `Minimize`, a `Maximize` or a `Game`, once it has the start."""

    statements: list[Statement]
    players: list[Player]
    problem: MCP
    start: Array
    retries: bool

    def __init__(
        self, statements: list[Statement], args: tuple[Any, ...], solver: Solver | None
    ) -> None:
        players, origin = trace(statements, args)
        # The multipliers of inequalities start at 1. At 0 the Lagrangian would lack their
        # curvature, which is all that there is when the objective is linear.
        multipliers = [
            np.repeat(np.array([1, 0], origin.dtype), [each.inequality.size, each.equality.size])
            for each in players
        ]
        self._assign(
            statements=statements,
            players=players,
            problem=MCP(partial(_conditions, players), *_bounds(statements, players, origin.dtype)),
            start=concatenate([origin, *multipliers]),
            retries=solver is None,
        )

    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Form, Array | None]:
        return self.problem._reduce(self.start, solver)

    def _optimality(self) -> Optimality | None:
        """Players with equally many unknowns and constraints are checked together."""
        unknowns, multipliers = divide(self.players, np.arange(len(self.start), dtype=np.int32))
        shared = multipliers[-1][: None if self.players[-1].name == SHARED else 0]
        alike = defaultdict(list)
        for player, own, rows in zip(self.players, unknowns, multipliers, strict=True):
            if player.sign and own.size:
                group = _positions(player, own, rows, shared)
                alike[tuple(each.shape[1] for each in group)].append(group)
        groups = [Players(*map(np.vstack, zip(*each, strict=True))) for each in alike.values()]
        primal = sum(map(len, unknowns))
        return Optimality(primal, Policy(None, True), self.retries, groups) if groups else None

    def _restate(self, form: Form, attempt: Attempt) -> Attempt:
        shapes = [each._replace(function=None, ownership=None) for each in self.players]
        answer, certificate = _answer(shapes, attempt.point, attempt.f, attempt.certificate)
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


def divide(players: list[Player], point: Any) -> tuple[list[Any], list[Any]]:
    """Each player's unknowns, and each player's multipliers."""
    sizes = [x.unknowns.size for x in players] + [sum(x.constraint_sizes) for x in players]
    parts = split(point, sizes)
    return parts[: len(players)], parts[len(players) :]


def _bounds(statements: list[Statement], players: list[Player], dtype: Any) -> tuple[Any, Any]:
    lower: list[Any] = []
    upper: list[Any] = []
    for each in statements:
        with naming(each):
            default = -math.inf if each.sign else 0.0
            lower.append(each.start.flatten_bound("lower", each.lower, dtype, default))
            upper.append(each.start.flatten_bound("upper", each.upper, dtype))
    for player in players:
        counts = [player.inequality.size, player.equality.size]
        lower.append(np.repeat(np.array([0, -np.inf], dtype), counts))
        upper.append(np.full(sum(counts), np.inf, dtype))

    # An `MCP` has faster kernels for the bounds that it gets as its default numbers.
    is_zero = all(type(x.lower) in (int, float) and x.lower == 0 for x in statements)
    is_zero &= not any(player.equality.size for player in players)
    is_infinite = all(type(x.upper) is float and x.upper == math.inf for x in statements)
    return 0.0 if is_zero else concatenate(lower), math.inf if is_infinite else concatenate(upper)


def _positions(player: Player, unknowns: Any, multipliers: Any, shared: Any) -> Players:
    """With a row for each of the player's objectives."""
    count = math.prod(player.main)
    columns = [x.reshape(count, -1) for x in split(unknowns, player.unknowns.sizes)]
    arrays = zip(split(multipliers, player.constraint_sizes), player.owned, strict=True)
    rows = [x.reshape(count, -1) if is_owned else np.tile(x, (count, 1)) for x, is_owned in arrays]
    return Players(np.hstack(columns), np.hstack([*rows, np.tile(shared, (count, 1))]))


# `jit` keeps the derivatives' programs, so a later solve traces only the user's own functions.
@jax.jit
def _conditions(players: list[Player], point: Array) -> Array:
    parts, multipliers = divide(players, point)
    slopes: list[Array] = []
    rows = []
    for index, (player, y) in enumerate(zip(players, multipliers, strict=True)):
        if player.name == SHARED:
            values, pull_back = jax.vjp(player.function, *parts)
            terms = zip(players, slopes, pull_back(y), strict=False)
            slopes = [slope + term if each.sign else slope for each, slope, term in terms]
        elif player.sign:
            slope, values = _lagrangian_slopes(player, index, parts, y)
            slopes.append(slope)
        else:
            slopes.append(player.function(*parts))
            continue
        rows.append(-values)
    return jnp.concatenate([*slopes, *rows])


def _lagrangian_slopes(
    player: Player, index: int, parts: list[Array], y: Array
) -> tuple[Array, Array]:
    """In the player's own unknowns, for multipliers y. Also the values of its constraints."""

    def of_own(own: Array) -> Array:
        return player.function(*parts[:index], own, *parts[index + 1 :])

    count, ownership = math.prod(player.main), player.ownership
    weights = jnp.concatenate([jnp.full(count, player.sign, y.dtype), y])
    values, pull_back = jax.vjp(of_own, parts[index])
    if ownership is None:
        return pull_back(weights)[0], values[count:]
    slopes = ownership.slopes(player.function, parts, weights)
    is_common = ~np.repeat(ownership.owned, ownership.lengths)
    if is_common.any():
        slopes += pull_back(jnp.where(is_common, weights, 0))[0]
    return slopes, values[count:] if len(y) else y


@jax.jit
def _answer(
    players: list[Player], point: Array, f: Array, direction: Array | None
) -> tuple[Report, Certificate]:
    """The point in the form of the user's start and of the constraints' results."""

    def restored(vector: Array) -> Any:
        parts = zip(players, divide(players, vector)[0], strict=True)
        z = {x.name: x.unknowns.restore(part) for x, part in parts if x.name != SHARED}
        return z.get(None, z)

    # JAX sorts a dictionary's keys, which it cannot do if the players are numbered.
    mapping: Any = dict if isinstance(players[0].name, str) else OrderedDict
    inequality, equality = mapping({SHARED: point[:0]}), mapping({SHARED: point[:0]})
    for player, y in zip(players, divide(players, point)[1], strict=True):
        inequality[player.name] = player.inequality.restore(y[: player.inequality.size])
        equality[player.name] = player.equality.restore(y[player.inequality.size :])
    multipliers = Multipliers(inequality.get(None, inequality), equality.get(None, equality))

    moves = restored(jnp.zeros_like(point) if direction is None else direction)
    movers = None
    if players[0].name is not None:
        movers = {x.name: _moves(x, moves[x.name]) for x in players if x.name != SHARED}
    return Report(restored(point), restored(f), multipliers), Certificate(moves, players=movers)


def _moves(player: Player, direction: Any) -> Array:
    """Whether the direction is nonzero, for each of the player's objectives."""
    depth = len(player.main) if player.sign else 0
    flags = [(x != 0).any(tuple(range(depth, x.ndim))) for x in jax.tree.leaves(direction)]
    return jnp.stack(flags).any(axis=0)
