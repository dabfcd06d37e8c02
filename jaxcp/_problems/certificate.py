"""Why a problem that is stated by objectives has no optimum at the point that was found."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcp._base.labels import Axes, entry_name
from jaxcp._base.listing import listed
from jaxcp._base.status import Status

_INFEASIBLE = (
    "no point meets the constraints and the bounds. `certificate.inequality` and `.equality` are "
    "weights on rows whose sum cannot hold."
)
_UNBOUNDED = (
    "from any feasible point the objective falls without limit, and no constraint or bound stops "
    "z along `certificate.direction`."
)


class Certificate(NamedTuple):
    """The `certificate` of a `QP`, `Minimize`, `Maximize` or `Game`. It is zero unless noted.

    Attributes:
        direction: In the form of `z`. For STATIONARY, a way to improve; for a `QP` that is
            unbounded, a ray along which the objective falls.
        inequality: For a `QP` that is infeasible, the weights of the rows of G that conflict.
        equality: The same for A.
        players: For a `Game`, by name, whether each player could improve.
    """

    direction: Any
    inequality: Any = None
    equality: Any = None
    players: Any = None

    def cause(self, status: Status, among: np.ndarray) -> str | None:
        """What `Solution.explain` says of the chosen instances, or None for its usual text."""
        leaves = [np.asarray(leaf)[among] != 0 for leaf in jax.tree.leaves(self.direction)]
        moves = np.any([x.any(axis=tuple(range(1, x.ndim))) for x in leaves], axis=0)
        if status == Status.INFEASIBLE:
            kinds = ("infeasible", ~moves, _INFEASIBLE), ("unbounded", moves, _UNBOUNDED)
            return " ".join(
                f"{'the program is' if chosen.all() else f'{chosen.sum()} of them'} {kind}: {text}"
                for kind, chosen, text in kinds
                if chosen.any()
            )
        if status != Status.STATIONARY or not moves.any():
            return None
        who = "the objective" if self.players is None else self.who_could_improve(among)
        return (
            f"z meets the first-order conditions, but {who} could improve by a move along "
            "`certificate.direction`. Following it led to no better solution. There may be none, "
            "or another z0 may lead to one."
        )

    def who_could_improve(self, among: Any = True, axes: dict[Any, Axes] | None = None) -> str:
        names = []
        for name, flags in self.players.items():
            chosen = np.asarray(flags)[among].any(axis=0)
            own = (axes or {}).get(name, tuple(map(range, chosen.shape)))[: chosen.ndim]
            names += [entry_name(str(name), own, k) for k in np.flatnonzero(chosen).tolist()]
        return listed(names, len(names))
