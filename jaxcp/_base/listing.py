"""What `report` lists: named arrays of unknowns and of conditions, each with the same columns."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcp._base.labels import Axes, entry_name

COLUMNS = ("lower", "level", "upper", "marginal", "violation")
_MOST_NAMES = 8


class Block(NamedTuple):
    """Each column is flat, with an entry for each combination of the axes' labels."""

    name: str
    axes: Axes
    lower: np.ndarray
    level: np.ndarray
    upper: np.ndarray
    marginal: np.ndarray
    violation: np.ndarray
    state: np.ndarray | None = None
    """A word for each entry, such as "slides", for models that have one."""


class Rows(NamedTuple):
    """One instance's listing. A problem class supplies its own by `_listing(solution, labels)`."""

    unknowns: list[Block]
    """A block for each leaf of z."""
    conditions: Sequence[Block] = ()
    """The conditions that are not the row of one unknown."""
    certified: Sequence[Block | int] = ()
    """For each part of a certificate, the block that it weights, or its length if there is none."""
    findings: Sequence[str] = ()
    """Sentences to print above the tables."""


def block(
    name: str,
    axes: Axes,
    level: Any,
    lower: Any = -math.inf,
    upper: Any = math.inf,
    marginal: Any = math.nan,
    violation: Any = None,
) -> Block:
    """The violation is by default the natural residual of the level and its marginal."""
    level = np.asarray(level)
    lower, upper, marginal = (np.asarray(x, level.dtype) for x in (lower, upper, marginal))
    if violation is None:
        # Unlike `z - clip(z - f)`, this does not lose a small f beside a huge z.
        inside = np.abs(
            np.clip(np.where(lower == upper, 0, marginal), level - upper, level - lower)
        )
        violation = np.maximum(inside, np.maximum(lower - level, level - upper))
    columns = lower, level, upper, marginal, np.asarray(violation, level.dtype)
    return Block(name, axes, *(np.broadcast_to(x, level.shape).ravel() + 0 for x in columns))


def column(blocks: Sequence[Block], name: str) -> np.ndarray:
    return np.concatenate([getattr(each, name) for each in blocks])


def row_name(blocks: Sequence[Block], position: Any) -> str:
    """The name of a row of the blocks, counted through them all."""
    for each in blocks:
        if position < each.level.size:
            return entry_name(each.name, each.axes, position)
        position -= each.level.size
    raise IndexError(position)


def row_names(blocks: Sequence[Block], positions: np.ndarray) -> str:
    return listed((row_name(blocks, each) for each in positions), len(positions))


def listed(names: Iterable[str], count: int) -> str:
    """The first few of `count` names."""
    shown = [name for _, name in zip(range(_MOST_NAMES), names, strict=False)]
    return ", ".join(shown) + (f" and {count - len(shown):,} more" if count > len(shown) else "")
