"""Problems that are stated by objectives: one program, or a game of several players."""

import abc
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from jax import Array

from jaxcp._base.inputs import snapshot
from jaxcp._base.labels import Labels
from jaxcp._base.listing import Rows
from jaxcp._base.solution import Solution
from jaxcp._forms.base import Form
from jaxcp._methods.base import Solver
from jaxcp._problems.base import Problem
from jaxcp._problems.first_order import FirstOrder
from jaxcp._problems.first_order_listing import listing
from jaxcp._problems.first_order_players import SHARED, Statement, suggestion
from jaxcp._problems.layout import Layout, unknowns
from jaxcp._problems.mcp import MCP


class _ByObjectives(Problem):
    inequality: Callable[..., Any] | None
    equality: Callable[..., Any] | None
    args: tuple[Any, ...]

    @abc.abstractmethod
    def _prepared(self, z0: Any, solver: Solver | None) -> FirstOrder: ...

    def _assign_constraints(self, inequality: Any, equality: Any, args: Any) -> None:
        for name, function in ("inequality", inequality), ("equality", equality):
            if not (function is None or callable(function)):
                raise TypeError(
                    f"{name} must be one function, which may return an array or a dictionary of "
                    f"them, but got {type(function).__name__}"
                )
        if type(args) not in (tuple, list):
            raise TypeError(
                f"args must be a tuple, such as (theta,), but got {type(args).__name__}"
            )
        self._assign(inequality=inequality, equality=equality, args=snapshot(tuple(args)))

    def _reduce(self, z0: Any, solver: Solver | None) -> tuple[Form, Array | None]:
        return self._prepared(z0, solver)._reduce(z0, solver)

    def _listing(self, solution: Solution, labels: Labels) -> Rows:
        return listing(self._prepared(solution.z, None), solution, labels)


class _Program(_ByObjectives):
    _static = ("objective", "inequality", "equality")
    _sign: ClassVar[int]
    objective: Callable[..., Any]
    _lower: Any
    _upper: Any

    def __init__(
        self,
        objective: Callable[..., Any],
        lower: Any = -math.inf,
        upper: Any = math.inf,
        inequality: Callable[..., Any] | None = None,
        equality: Callable[..., Any] | None = None,
        args: Any = (),
    ) -> None:
        if not callable(objective):
            raise TypeError(f"objective must be a function, but got {type(objective).__name__}")
        for name, bound, default in ("lower", lower, -math.inf), ("upper", upper, math.inf):
            if callable(bound):
                raise TypeError(
                    f"{name} must be a number or an array, but got a function. Pass a constraint "
                    "as inequality=... or equality=..."
                )
            is_absent = type(bound) is float and bound == default
            self._assign(**{f"_{name}": None if is_absent else snapshot(bound)})
        self._assign(objective=objective)
        self._assign_constraints(inequality, equality, args)

    @property
    def lower(self) -> Any:
        return -math.inf if self._lower is None else self._lower

    @property
    def upper(self) -> Any:
        return math.inf if self._upper is None else self._upper

    def _prepared(self, z0: Any, solver: Solver | None) -> FirstOrder:
        return FirstOrder([_statement(None, self, z0)], (), solver)


class Minimize(_Program):
    """Find a local minimum of `objective(z, *args)`.

    `z` is an array or any pytree of arrays, and takes its structure from the `z0` given to `solve`.
    The solution's `multipliers` have the fields `inequality` and `equality`, each in the form of
    its function's result. A multiplier is the rate at which the objective improves as the zero on
    the right of its constraint is raised. `f` is the gradient of the Lagrangian.

    Args:
        objective: A twice differentiable JAX function that returns a scalar. In a `Game` it may
            return a vector, which stands for one player for each leading index of its unknown.
        lower: A scalar, or a pytree like `z` in which a scalar may stand for any part and a
            dictionary may leave keys out. No function is evaluated outside the bounds.
        upper: The same.
        inequality: Requires `inequality(z, *args) <= 0`. It returns an array, or a dictionary of
            named ones.
        equality: The same for `equality(z, *args) = 0`.
        args: A tuple of further arguments of all three functions.
    """

    _sign = 1


class Maximize(_Program):
    """Find a local maximum of `objective(z, *args)`. This is `Minimize` of its negative.

    So the arguments are the same, and a multiplier is again the rate at which the objective
    improves as its constraint is relaxed.
    """

    _sign = -1


class Game(_ByObjectives):
    """Find a Nash equilibrium: a point from which no player gains by a small move of its own.

    `z`, like `z0`, is a dictionary by player. Every function takes all of it and then `args`, and
    each player chooses `z[name]`. `multipliers.inequality` and `.equality` are dictionaries by
    player too, with those of the game's own constraints under "shared".

    Args:
        players: A dictionary from names to a `Minimize`, a `Maximize` or an `MCP`, such as a market
            that clears. A player's own `args` follow the game's. An objective that returns a
            vector stands for one player for each leading index of its unknown, and each of those
            gets its row of any constraint with that leading axis.
        inequality: Requires `inequality(z, *args) <= 0` of every player that has an objective. All
            face one multiplier.
        equality: The same for `equality(z, *args) = 0`.
        args: A tuple of further arguments of every function.
    """

    _static = ("inequality", "equality")
    players: dict[Any, Minimize | Maximize | MCP]

    def __init__(
        self,
        players: Mapping[Any, Minimize | Maximize | MCP],
        inequality: Callable[..., Any] | None = None,
        equality: Callable[..., Any] | None = None,
        args: Any = (),
    ) -> None:
        if not isinstance(players, Mapping):
            raise TypeError(
                "players must be a dictionary such as {'firm': Maximize(profit)}, but got "
                + type(players).__name__
            )
        if not players or SHARED in players or None in players:
            raise ValueError(f"players must hold at least one, and none called {SHARED!r} or None")
        for name, player in players.items():
            if not isinstance(player, _Program | MCP):
                raise TypeError(
                    f"players[{name!r}] must be a Minimize, a Maximize or an MCP, but got "
                    + type(player).__name__
                )
        self._assign(players=dict(players))
        self._assign_constraints(inequality, equality, args)

    def _prepared(self, z0: Any, solver: Solver | None) -> FirstOrder:
        names = sorted(self.players)
        if not (z0 is None or isinstance(z0, Mapping)):
            raise TypeError(
                f"z0 must be a dictionary with a start for each of {names[:20]}, but got "
                + type(z0).__name__
            )
        given = {} if z0 is None else dict(z0)
        for key in given.keys() - self.players.keys():
            hint = suggestion(key, names)
            raise ValueError(f"z0 has the key {key!r}, which is none of the players. {hint}")
        statements = [_statement(name, self.players[name], given.get(name)) for name in names]
        if self.inequality or self.equality:
            statements.append(Statement(SHARED, 0, None, self.inequality, self.equality))
        return FirstOrder(statements, self.args, solver)


def _statement(name: Any, player: _Program | MCP, z0: Any) -> Statement:
    data = _start(name, player, z0), player.lower, player.upper, player.args, player._labels
    if isinstance(player, MCP):
        return Statement(name, 0, player.f, None, None, *data)
    return Statement(
        name, player._sign, player.objective, player.inequality, player.equality, *data
    )


def _start(name: Any, player: _Program | MCP, z0: Any) -> Layout:
    """Without z0, as for an `MCP`, an array of bounds may give the shape."""
    try:
        return unknowns(z0, player._lower, player._upper)
    except (TypeError, ValueError) as error:
        if z0 is not None:
            raise type(error)(str(error).replace("z0", _start_name(name), 1)) from None
        raise ValueError(
            f"solve needs {_start_name(name)}: a start, which also gives the unknowns their shape"
        ) from None


def _start_name(name: Any) -> str:
    return "z0" if name is None else f"z0[{name!r}]"
