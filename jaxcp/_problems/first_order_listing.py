"""The report on a problem that is stated by objectives: unknowns, constraints and objectives."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcp._base.labels import Axes, Labels, axes_for, path_name, unknown_axes
from jaxcp._base.listing import Block, Rows, block, row_names
from jaxcp._base.solution import Solution
from jaxcp._base.status import Status
from jaxcp._problems.first_order import FirstOrder, divide
from jaxcp._problems.first_order_players import Player


def listing(conditions: FirstOrder, solution: Solution, labels: Labels) -> Rows:
    """`conditions` must have the solution as its start."""
    unknowns, own_axes = _unknowns(conditions, solution, labels)
    parts, _ = divide(conditions.players, np.asarray(conditions.start))
    constraints: list[Block] = []
    objectives = []
    for player in conditions.players:
        values, count = np.asarray(player.function(*parts)), math.prod(player.main)
        axes = own_axes.get(player.name, ())
        constraints += _constraints(player, values[count:], solution, axes)
        if player.sign:
            level, own = values[:count].reshape(player.main), axes[: len(player.main)]
            objectives.append(block(_named(player, "objective"), own, level, violation=0))
    rows = Rows(unknowns, [*constraints, *objectives])
    return rows._replace(findings=list(_findings(rows, solution, own_axes)))


def _unknowns(
    conditions: FirstOrder, solution: Solution, labels: Labels
) -> tuple[list[Block], dict[Any, Axes]]:
    """Also, for each player, the labels of its first array."""
    is_game, leaves = conditions.players[0].name is not None, jax.tree.leaves_with_path(solution.z)
    ends = np.cumsum([leaf.size for _, leaf in leaves])
    lower, upper = (
        np.split(np.broadcast_to(bound, conditions.start.shape), ends)
        for bound in (conditions.problem.lower, conditions.problem.upper)
    )
    statements = {each.name: each for each in conditions.statements}
    blocks = []
    first_axes: dict[Any, Axes] = {}
    for k, ((path, z), f) in enumerate(zip(leaves, jax.tree.leaves(solution.f), strict=True)):
        name = path[0].key if is_game else None
        from_bounds = unknown_axes(statements[name].labels, path[is_game:], z.shape)
        axes = axes_for(z.shape, unknown_axes(labels, path, z.shape), from_bounds)
        blocks.append(block(path_name(path, "z"), axes, z.ravel(), lower[k], upper[k], f.ravel()))
        first_axes.setdefault(name, axes)
    return blocks, first_axes


def _constraints(
    player: Player, values: np.ndarray, solution: Solution, own: Axes
) -> Iterator[Block]:
    parts = np.split(values, [player.inequality.size])
    for kind, part, found in zip(
        ("inequality", "equality"), parts, solution.multipliers, strict=True
    ):
        levels = jax.tree.leaves_with_path(getattr(player, kind).restore(part))
        multipliers = jax.tree.leaves(found if player.name is None else found[player.name])
        for (path, level), y in zip(levels, multipliers, strict=True):
            axes = axes_for(level.shape)
            if player.main and level.shape[:1] == player.main:
                axes = own[:1] + axes[1:]
            lower, unmet = (0.0, level) if kind == "equality" else (-np.inf, np.minimum(-level, y))
            yield block(
                _named(player, path_name(path, kind)), axes, level, lower, 0, y, np.abs(unmet)
            )


def _named(player: Player, name: str) -> str:
    return name if player.name is None else f"{player.name}.{name}"


def _findings(rows: Rows, solution: Solution, axes: dict[Any, Axes]) -> Iterator[str]:
    certificate: Any = solution.certificate
    sizes = np.abs(np.concatenate([x.ravel() for x in jax.tree.leaves(certificate.direction)]))
    if solution.status == Status.STATIONARY and sizes.any():
        moving = np.argsort(-sizes, kind="stable")[: np.sum(sizes > 1e-3 * sizes.max())]
        who = (
            "the objective"
            if certificate.players is None
            else certificate.who_could_improve(axes=axes)
        )
        names = row_names(rows.unknowns, moving)
        yield f"The first-order conditions hold, but {who} could improve by a move of {names}."
    if solution.status == Status.SOLVED:
        return
    levels = np.concatenate([each.level for each in rows.conditions] or [np.zeros(0)])
    slopes = np.concatenate([each.marginal for each in rows.unknowns])
    advice = "Check the data, and that z0 and the bounds keep logs, roots and divisors positive."
    if len(wrong := np.flatnonzero(~np.isfinite(levels))):
        yield f"Not finite: {row_names(rows.conditions, wrong)}. {advice}"
    elif len(wrong := np.flatnonzero(~np.isfinite(slopes))):
        yield f"The slope in {row_names(rows.unknowns, wrong)} is not finite. {advice}"
