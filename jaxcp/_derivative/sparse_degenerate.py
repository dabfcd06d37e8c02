"""The choice of `degenerate.py` for a sparse box problem, made on the host.

Sparse solves eliminate all but the degenerate pairs that a null vector involves. Those are few in
each connected part of the problem, and go to the dense method.
"""

import jax
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jaxcp._derivative.degenerate import rank_tolerance, swaps
from jaxcp._linalg.direct import HELD, Factoriser, Refused, Triplets, factoriser

_MOST_PAIRS = 256  # in one part; each costs a sparse solve
_ALWAYS_FACTORED = 20_000  # unknowns; a larger problem that is best iterated is left as it is
_ITERATIONS = 4
_ACCURACY = 1e-6

_swaps = jax.jit(swaps, static_argnums=5)


def released_unknowns(entries: Triplets, free: np.ndarray, inward: np.ndarray) -> np.ndarray:
    """The unknowns on a bound whose rows a derivative must keep at zero.

    `inward` is the sign of the way into the box for each degenerate pair, and else zero.
    """
    free, n, dtype = np.asarray(free), len(free), inward.dtype
    rows, columns, values = map(np.asarray, entries)
    entries = Triplets(rows, columns, values.astype(float))
    released, tolerance = np.zeros(n, bool), max(rank_tolerance(dtype), _ACCURACY)
    try:
        with factoriser(n, entries, if_best=n > _ALWAYS_FACTORED) as linear:
            parts = _involved_pairs(linear, free, np.asarray(inward) != 0, tolerance / 10)
            cores = _cores(linear, free, np.asarray(inward, float), parts, tolerance / 1000)
    except Refused:
        return released
    with jax.enable_x64(True):
        for part, members in zip(parts, cores, strict=True):
            size = max(16, 1 << (len(part) - 1).bit_length())  # few shapes, so few compilations
            kept, partners = (np.pad(each, (0, size - len(part))) for each in members)
            used = np.arange(size) < len(part)
            released[part] = np.asarray(_swaps(kept, partners, kept[:0], used, used, tolerance))[
                used
            ]
    return released


def _involved_pairs(
    linear: Factoriser, free: np.ndarray, degenerate: np.ndarray, shift: float
) -> list[np.ndarray]:
    """The pairs whose unknown other solutions move, or whose row limits the free unknowns."""

    def null_vector(chosen: np.ndarray) -> np.ndarray:
        x = chosen * np.random.default_rng(0).standard_normal(len(chosen))
        for _ in range(_ITERATIONS):
            x = chosen * linear.factor_and_solve(
                np.where(chosen, shift, HELD), shift * x, _ACCURACY
            )
        return x

    sizes = np.abs(null_vector(free | degenerate)) + np.abs(linear.matrix @ null_vector(free))
    involved = degenerate & (sizes > _ACCURACY)
    if not involved.any():
        return []
    kept = sp.diags_array(1.0 * (free | involved))
    labels = connected_components((kept @ linear.magnitudes @ kept) > 0, directed=False)[1]
    pairs = np.flatnonzero(involved)
    pairs = pairs[np.argsort(labels[pairs], kind="stable")]
    parts = np.split(pairs, np.flatnonzero(np.diff(labels[pairs])) + 1)
    return [part for part in parts if len(part) <= _MOST_PAIRS]


def _cores(
    linear: Factoriser, free: np.ndarray, inward: np.ndarray, parts: list[np.ndarray], ridge: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each part, how its pairs' members change with each blend. One solve serves all parts."""
    if not parts:
        return []
    pairs, shift = np.concatenate(parts), np.zeros(len(free))
    places = np.concatenate([np.arange(len(part)) for part in parts])
    shift[pairs] = np.random.default_rng(0).uniform(0.5, 1.5, len(pairs))
    chosen, columns = free | (shift > 0), []
    for place in range(places.max() + 1):
        right, x = np.zeros(len(free)), np.zeros(len(free))
        right[pairs] = (places == place) * shift[pairs] * inward[pairs]
        for _ in range(_ITERATIONS):
            residual = chosen * (right - linear.matrix @ x - shift * x)
            shifts = np.where(chosen, shift + ridge, HELD)
            x += chosen * linear.factor_and_solve(shifts, residual, _ACCURACY)
        columns.append(inward[pairs] * np.stack([x[pairs], (linear.matrix @ x)[pairs]]))
    blocks = np.split(np.stack(columns, axis=-1), np.cumsum(list(map(len, parts)))[:-1], axis=1)
    return [(kept[:, : len(kept)], partners[:, : len(kept)]) for kept, partners in blocks]
