"""Look for the usual modelling errors in an `MCP`, by evaluating f at a few points in its bounds.

A large problem's Jacobian is never formed, so this costs the same few evaluations at any size.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcp._base.listing import Block, column, listed, row_name, row_names
from jaxcp._policy.large import DENSE_UNLESS_TRIDIAGONAL
from jaxcp._problems.layout import Layout
from jaxcp._xla.compiling import compiled
from jaxcp._xla.function import Function
from jaxcp._xla.host_function import on_host

_REACHES = (1e-2, 1.0, 1e2, 1e6)  # how far the probes go, in multiples of each unknown's size
_FAR = 1e6  # the ratio at which an unknown has run away, or two rows are out of scale
_MOST_PUSHED = 8


def evaluate(function: Function, point: Any) -> np.ndarray:
    """By the program that a solve outside `jit` has compiled."""
    with on_host(function) as compiled_apart:
        return np.asarray(compiled_apart(point.astype(function.output.dtype)))


class Probe:
    """f of a flat vector, with the bounds, the start and the point where the solve ended."""

    def __init__(self, function: Function, start: Any, blocks: list[Block]) -> None:
        self.function, self.blocks = function, blocks
        self.lower, self.end, self.upper = (column(blocks, x) for x in ("lower", "level", "upper"))
        self.movable, self._random = self.lower < self.upper, np.random.default_rng(0)
        self.start = self.end
        if start is not None:
            given = np.concatenate([np.ravel(leaf) for leaf in Layout(start).leaves])
            self.start = self.clip(np.nan_to_num(given.astype(float), posinf=0, neginf=0))

    def __call__(self, point: np.ndarray) -> np.ndarray:
        return evaluate(self.function, point)

    def clip(self, point: np.ndarray) -> np.ndarray:
        return np.clip(point, self.lower, self.upper).astype(self.end.dtype)

    def near_start(self, reach: float) -> np.ndarray:
        """A random point that differs from the start in every unknown that can move."""
        above, below = self.upper - self.start, self.start - self.lower
        size = np.where(self.start == 0, 1, np.abs(self.start))
        step = np.where(above >= below, 1, -1) * np.minimum(reach * size, np.maximum(above, below))
        return self.clip(self.start + step * self.weights())

    def weights(self) -> np.ndarray:
        return self._random.uniform(0.1, 0.9, self.end.shape).astype(self.end.dtype)

    def names(self, chosen: np.ndarray) -> str:
        return row_names(self.blocks, np.flatnonzero(chosen))


def undefined_rows(probe: Probe) -> Iterator[str]:
    f = probe(probe.start)
    for text, wrong in ("NaN", np.isnan(f)), ("infinite", np.isinf(f)):
        if (wrong := wrong & probe.movable).any():
            yield (
                f"f is {text} at the start in the row of {probe.names(wrong)}. Check the data that "
                "it uses, and that z0 and the bounds keep its logs, roots and divisors positive."
            )


def empty_rows(probe: Probe) -> Iterator[str]:
    """A forgotten equation that reads `0 = 0` lets a solve succeed."""
    empty = probe.movable & (column(probe.blocks, "marginal") == 0)
    for reach in _REACHES:
        if empty.any():
            empty &= probe(probe.near_start(reach)) == 0
    if empty.any():
        yield f"f is always zero in the row of {probe.names(empty)}, whose level is thus arbitrary."


def uncleared_markets(probe: Probe) -> Iterator[str]:
    """By Walras's law the numeraire's market clears when the others do. No numeraire is zero."""
    f, violation = column(probe.blocks, "marginal"), column(probe.blocks, "violation")
    # The other markets' errors, valued at their prices, end up in this one.
    inherited = 10 * np.abs(probe.end) @ violation / np.abs(probe.end)
    suspect = ~probe.movable & (probe.end != 0) & np.isfinite(f) & (np.abs(f) > inherited)
    if not suspect.any():
        return
    moved = [probe(probe.clip(probe.end * (1 + probe.weights() / 10))) for _ in range(3)]
    scale = np.nan_to_num(np.abs(moved - f)).max(axis=0)
    rows = np.flatnonzero(suspect & (np.abs(f) > np.finfo(f.dtype).eps ** 0.5 * scale))
    if len(rows):
        names = listed((f"{row_name(probe.blocks, k)} ({f[k]:.3g})" for k in rows), len(rows))
        yield (
            f"The row of a fixed unknown is not zero: {names}. If this is the numeraire, its "
            "market does not clear, which is the usual sign of a leak in the accounts."
        )


def likely_causes(probe: Probe) -> Iterator[str]:
    points = [probe.start, probe.end, *map(probe.near_start, _REACHES)]
    values = [probe(point) for point in points]
    constant = probe.movable & np.logical_and.reduce([f == values[0] for f in values])
    if constant.any():
        yield f"No unknown affects the row of {probe.names(constant)}. Is an equation missing?"
    if (unused := probe.movable & ~_is_used(probe, points)).any():
        yield f"No row depends on {probe.names(unused)}. Is a term missing?"
    yield from _runaways(probe, constant)
    yield from _badly_scaled_rows(probe, probe.movable & ~constant)


def _is_used(probe: Probe, points: list[np.ndarray]) -> np.ndarray:
    used = np.zeros_like(probe.movable)
    for point in points[2:]:
        try:
            used |= _used_at(probe, point.astype(probe.function.output.dtype))
        except (NotImplementedError, TypeError, ValueError):  # a `while_loop` has no reverse mode
            return np.ones_like(used)
        if used[probe.movable].all():
            break
    return used


def _used_at(probe: Probe, point: Any) -> np.ndarray:
    if point.size > DENSE_UNLESS_TRIDIAGONAL:
        weights = (probe.weights() * probe.movable).astype(point.dtype)
        return np.asarray(_pull_back(None, probe.function, point, weights)) != 0
    with on_host(probe.function) as compiled_apart:
        return (np.asarray(compiled_apart.jacobian(point))[probe.movable] != 0).any(axis=0)


@compiled
def _pull_back(_: None, function: Function, point: Array, weights: Array) -> Array:
    return jax.vjp(function, point)[1](weights)[0]


def _runaways(probe: Probe, constant: np.ndarray) -> Iterator[str]:
    """Unknowns that have gone far, or else those that their own row would push on for ever."""
    f, violation = column(probe.blocks, "marginal"), column(probe.blocks, "violation")
    unbounded = np.isinf(np.where(probe.end > 0, probe.upper, probe.lower))
    gone = unbounded & (np.abs(probe.end) > _FAR * np.maximum(np.abs(probe.start), 1))
    pushed = np.isinf(np.where(f < 0, probe.upper, probe.lower)) & ~constant
    worst = np.flatnonzero(pushed & (violation >= violation.max() / 2))[:_MOST_PUSHED]
    if gone.any():
        yield f"Running away: {probe.names(gone)}. There may be no finite solution."
    elif endless := [k for k in worst if _is_never_met(probe, k, f[k])]:
        names = row_names(probe.blocks, np.array(endless))
        yield f"Likely to run away, since its row stays violated however far it moves: {names}."
    else:
        return
    if (full := probe.movable & (probe.end == probe.upper) & (f < 0)).any():
        yield f"Held back by an upper bound: {probe.names(full)}."


def _is_never_met(probe: Probe, k: int, value: float) -> bool:
    for reach in _REACHES:
        point = probe.end.copy()
        point[k] -= np.sign(value) * reach * max(abs(point[k]), 1)
        if probe(point)[k] * value < 0:
            return False
    return value != 0


def _badly_scaled_rows(probe: Probe, live: np.ndarray) -> Iterator[str]:
    """A row's scale is how much it changes when every unknown moves by a like share."""
    here, *nearby = (probe(probe.near_start(reach)) for reach in (1e-3, *[0.1] * 4))
    scales = np.max([np.abs(f - here) for f in nearby], axis=0)
    if len(rows := np.flatnonzero(live & np.isfinite(scales) & (scales > 0))):
        least, most = rows[scales[rows].argmin()], rows[scales[rows].argmax()]
        if (ratio := float(scales[most]) / float(scales[least])) > _FAR:
            yield (
                f"The rows differ widely in scale: that of {row_name(probe.blocks, most)} changes "
                f"about 1e{np.log10(ratio):.0f} times as much as that of "
                f"{row_name(probe.blocks, least)}. Check their units."
            )
