"""The result of a solve, and what it has to say about failures."""

import textwrap
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcp._base.advice import CAUSES, Tried, pointer, remedies
from jaxcp._base.annotated import Annotated
from jaxcp._base.inputs import is_readable
from jaxcp._base.pytree import is_concrete
from jaxcp._base.status import Status

_LONGEST_Z = 160  # characters


class SolveError(RuntimeError):
    """Raised by `Solution.raise_for_status`."""


class Solution(Annotated):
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
        status = np.asarray(self.status)
        if status.ndim == 0:
            return f"{self._headline()}: {self._explain(Status(int(status)))}"
        lines = [f"{np.sum(status == Status.SOLVED)} of {status.size} instances SOLVED."]
        for failure in Status:
            places = np.argwhere(status == failure)
            if failure != Status.SOLVED and len(places):
                first = ", ".join(str(p[0] if len(p) == 1 else p) for p in places[:3].tolist())
                where = f"at {first}{', ...' if len(places) > 3 else ''}"
                lines.append(f"{len(places)} {failure.name} ({where}): {self._explain(failure)}")
        return "\n".join(lines)

    def _headline(self) -> str:
        steps = f"{int(self.steps)} step{'' if self.steps == 1 else 's'}"
        effort = f"residual {np.asarray(self.residual):.1e} after {steps}"
        return f"{Status(int(self.status)).name} ({effort})"

    def _advise(self, status: Status) -> str:
        cause, tried = (CAUSES | dict(self._advice))[status], Tried(*self._notes.get("tried", ()))
        if hasattr(self.certificate, "cause"):  # it tells the causes of one status apart
            cause = self.certificate.cause(status, np.asarray(self.status) == status) or cause  # type: ignore[union-attr]
        return " ".join([cause, *remedies(status, tried, self.residual.dtype)])

    def _explain(self, status: Status) -> str:
        return self._advise(status) + ("" if status == Status.SOLVED else f" {pointer(status)}")

    def raise_for_status(self) -> None:
        """Raise `SolveError`, with the text of `explain`, unless every instance is SOLVED."""
        explanation = self.explain()
        if np.any(np.asarray(self.status) != Status.SOLVED):
            raise SolveError(explanation)

    def __repr__(self) -> str:
        z = textwrap.shorten(repr(jax.tree.map(_Brief, self.z)), _LONGEST_Z, placeholder=" ...")
        # Transformations and tree maps also make Solutions, of tracers, shapes or anything else.
        if not all(map(is_readable, (self.status, self.residual, self.steps))) or (
            self.status.dtype.kind != "i"
        ):
            return f"Solution(status={_Brief(self.status)}, z={z})"
        status = np.asarray(self.status)
        counts = {each.name: np.count_nonzero(status == each) for each in Status}
        if status.ndim == 0:
            verdict = [name for name, count in counts.items() if count]
            verdict += [f"residual={np.asarray(self.residual):.1e}", f"steps={int(self.steps)}"]
        else:
            verdict = [f"batch={status.shape}", *(f"{n} {name}" for name, n in counts.items() if n)]
        return f"Solution({', '.join(verdict)}, z={z})"


class _Brief:
    """Prints a short array whole, and of any other its dtype and shape."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __repr__(self) -> str:
        array = self.array
        if is_readable(array) and array.ndim <= 1 and array.size <= 8 and array.dtype.kind == "f":
            numbers = ", ".join(f"{x:.4g}" for x in np.ravel(array) + 0.0)
            return f"[{numbers}]" if array.ndim else numbers
        return f"{array.dtype}{list(array.shape)}" if hasattr(array, "dtype") else repr(array)
