"""The result of a solve, and what it has to say about failures."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcp._pytree import Node, is_concrete
from jaxcp._status import Status

_ADVICE: dict[int, str] = {
    Status.SOLVED: "the conditions hold at z to the tolerance.",
    Status.INFEASIBLE: (
        "no z within the bounds gives f the signs it needs, and `certificate` proves it. Its "
        "nonzero entries mark the conditions that conflict: check their signs and bounds."
    ),
    Status.STATIONARY: (
        "z minimises the violation locally but is no solution. Try another z0, and check that a "
        "solution exists."
    ),
    Status.MAX_STEPS: (
        "the steps ran out, and z is the best point seen. Raise max_steps, continue from it with "
        "z0=z, or leave the choice of solver to the default."
    ),
    Status.STALLED: (
        "no step made progress, and z is the best point seen. If the residual is small, the "
        "precision is too low for this problem: use float64 or set tol. If not, there may be no "
        "solution: check the signs of f, or try another z0 or the default solver."
    ),
    Status.INVALID_INPUT: (
        "the data hold NaN or infinity, or a lower bound is above its upper bound. Mend the data."
    ),
}


class SolveError(RuntimeError):
    """Raised by `Solution.raise_for_status`."""


class Solution(Node):
    """What `solve` returns: a pytree whose fields gain leading axes in a batch.

    Attributes:
        z: The solution, or after a failure the best finite point seen.
        status: An integer array that compares equal to members of `Status`.
        residual: The largest violation at `z`, in the problem's own units.
        steps: The steps taken by all the methods that were tried.
        f: The function value at `z`, for models that have one.
        multipliers: The multipliers of side constraints, for models that have them.
        certificate: For an `LCP`, the Farkas vector if the status is INFEASIBLE, and else zeros.
        history: With `history=True`, the residual at the start and after each step, then NaN.
    """

    _static = ("_advice",)
    _advice: tuple[tuple[int, str], ...]
    z: Any
    status: Array
    residual: Array
    steps: Array
    f: Any
    multipliers: Any
    certificate: Array | None
    history: Array | None

    def __init__(self, **fields: Any) -> None:
        self._assign(**fields)

    @property
    def success(self) -> Array:
        """Whether the status is SOLVED."""
        return self.status == int(Status.SOLVED)

    def explain(self) -> str:
        """The cause of the status and what to try next; for a batch, counts of each status."""
        if not is_concrete(self.status):
            raise TypeError(
                "a Solution cannot be explained inside jit or vmap, where its status is not yet "
                "known. Return it and ask outside, or use its `success` array."
            )
        status, advice = np.asarray(self.status), _ADVICE | dict(self._advice)
        if status.ndim == 0:
            effort = f"residual {np.asarray(self.residual):.1e} after {int(self.steps)} steps"
            return f"{Status(int(status)).name} ({effort}): {advice[int(status)]}"
        lines = [f"{np.sum(status == Status.SOLVED)} of {status.size} instances SOLVED."]
        for failure in Status:
            places = np.argwhere(status == failure)
            if failure != Status.SOLVED and len(places):
                first = ", ".join(str(p[0] if len(p) == 1 else p) for p in places[:3].tolist())
                more = ", ..." if len(places) > 3 else ""
                lines.append(f"{len(places)} {failure.name} (at {first}{more}): {advice[failure]}")
        return "\n".join(lines)

    def raise_for_status(self) -> None:
        """Raise `SolveError`, with the text of `explain`, unless every instance is SOLVED."""
        explanation = self.explain()
        if np.any(np.asarray(self.status) != Status.SOLVED):
            raise SolveError(explanation)

    def __repr__(self) -> str:
        if not (is_concrete(self) and isinstance(self.status, jax.Array | np.ndarray | np.integer)):
            return f"Solution(z={self.z}, status={self.status})"
        status = np.asarray(self.status)
        if status.ndim == 0:
            verdict = f"{Status(int(status)).name}, residual={np.asarray(self.residual):.1e}"
            verdict += f", steps={int(self.steps)}"
        else:
            counts = [f"{np.sum(status == s)} {s.name}" for s in Status if np.any(status == s)]
            verdict = ", ".join([f"batch={status.shape}", *counts])
        return f"Solution({verdict}, z={jax.tree.map(_Brief, self.z)})"


class _Brief:
    """Prints a short array whole, and of any other its dtype and shape."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __repr__(self) -> str:
        if np.ndim(self.array) > 1 or np.size(self.array) > 8:
            return f"{self.array.dtype}{list(self.array.shape)}"
        return np.array2string(np.asarray(self.array), precision=4, separator=", ")
