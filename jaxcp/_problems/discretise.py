"""Turn distributions and samples into a few weighted scenarios. This runs on the host."""

import numbers
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcp._base.inputs import as_array, cast, common_dtype, on_device, shape_error

_NODES = 64  # of the quadrature for a cell's mean


class Scenarios(NamedTuple):
    """The values of some random quantities in each of s scenarios, and their probabilities.

    `values` has a column for each quantity, or is a dictionary of columns if they came with names.
    """

    values: Any
    probabilities: Array


def scenarios_from_marginals(marginals: Any, cells: Any = 5, coverage: float = 0.99) -> Scenarios:
    """Every combination of the values of independent quantities.

    A quantity's range is cut into cells of equal width. Each gives one value, the mean within it,
    and empty ones are dropped.

    Args:
        marginals: A list or dictionary, with for each quantity a continuous distribution from
            `scipy.stats`, an array of samples, a constant, or a tuple `(values, probabilities)`
            that is used as it is.
        cells: How many cells: one number, or one for each quantity.
        coverage: The probability that is kept of a distribution with an unbounded range.
    """
    if not 0 < coverage <= 1:
        raise ValueError(f"coverage must lie in (0, 1], but is {coverage}")
    if not isinstance(marginals, Mapping | list | tuple) or not marginals:
        raise TypeError(f"marginals must be a nonempty list or dictionary, but got {marginals!r}")
    names = list(marginals) if isinstance(marginals, Mapping) else None
    keys = names or range(len(marginals))
    counts = _cell_counts(cells, names, len(keys))
    values, weights = zip(
        *(
            _marginal(f"marginals[{key!r}]", marginals[key], count, coverage)
            for key, count in zip(keys, counts, strict=True)
        ),
        strict=True,
    )
    grid = np.stack([axis.ravel() for axis in np.meshgrid(*values, indexing="ij")], axis=1)
    return _scenarios(grid, reduce(np.multiply.outer, weights).ravel(), names)


def scenarios_from_samples(samples: Any, cells: Any = None) -> Scenarios:
    """Joint samples as scenarios, so that the dependence between the quantities is kept.

    Args:
        samples: Shape (count, quantities) or (count,), a dictionary of columns, or a DataFrame.
        cells: None merges equal samples only. A number, or one for each quantity, cuts the ranges
            into cells of equal width and merges the samples of each cell into their mean.
    """
    names = list(samples) if isinstance(samples, Mapping) or hasattr(samples, "columns") else None
    table = _finite("samples", samples if names is None else [samples[name] for name in names])
    table = table if names is None else table.T
    if table.ndim not in (1, 2):
        raise shape_error("samples", table.shape, "(count, quantities) or (count,)")
    columns = table.reshape(len(table), -1)
    counts = None if cells is None else _cell_counts(cells, names, columns.shape[1])
    values, weights = _merge(columns, counts)
    return _scenarios(values.reshape(-1, *table.shape[1:]), weights, names)


def _marginal(name: str, law: Any, cells: int, coverage: float) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(law, "cdf"):
        return _cut(name, law, cells, coverage)
    if isinstance(law, tuple) and len(law) == 2 and np.ndim(law[0]) == 1:
        values, weights = _finite(name, law[0]), _finite(name, law[1])
        if weights.shape != values.shape:
            raise shape_error(f"{name}[1]", weights.shape, str(values.shape))
        if (weights < 0).any() or abs(weights.sum() - 1) > 2e-3:
            raise ValueError(f"the probabilities of {name} must be nonnegative and sum to one")
        return values[weights > 0], weights[weights > 0]
    samples = _finite(name, law)
    if samples.ndim > 1:
        raise shape_error(name, samples.shape, "a vector of samples")
    values, weights = _merge(samples.reshape(-1, 1), [cells])
    return values[:, 0], weights


def _cut(name: str, law: Any, cells: int, coverage: float) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(getattr(law, "dist", law), "pmf") and not hasattr(law, "pdf"):
        raise TypeError(f"{name} is discrete: give it as a tuple (values, probabilities)")
    quantile = law.ppf if hasattr(law, "ppf") else law.icdf
    open_ended = np.isinf(quantile(np.array([0.0, 1.0])))
    tails = open_ended * (1 - coverage) / max(open_ended.sum(), 1)
    low, high = quantile(np.array([tails[0], 1 - tails[1]]))
    if not np.isfinite(high - low):
        raise ValueError(f"{name} has no finite range: check its parameters, or lower coverage")
    levels = law.cdf(np.linspace(low, high, cells + 1))
    masses, (nodes, weights) = np.diff(levels), np.polynomial.legendre.leggauss(_NODES)
    means = quantile(levels[:-1, None] + masses[:, None] * (nodes + 1) / 2) @ weights / 2
    return means[masses > 0], masses[masses > 0]


def _merge(samples: np.ndarray, cells: list[int] | None) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the number of the samples in each occupied cell."""
    labels = samples
    if cells is not None:
        low, width = samples.min(axis=0), np.ptp(samples, axis=0)
        position = (samples - low) / np.where(width > 0, width, 1)
        labels = np.minimum(np.floor(position * cells), np.subtract(cells, 1))
    _, cell, counts = np.unique(labels, axis=0, return_inverse=True, return_counts=True)
    sums = np.stack([np.bincount(cell.ravel(), column) for column in samples.T], axis=1)
    return sums / counts[:, None], counts


def _cell_counts(cells: Any, names: list[Any] | None, quantities: int) -> list[int]:
    if isinstance(cells, Mapping):
        if set(cells) != set(names or ()):
            raise ValueError(f"cells has the keys {list(cells)}, but {names} were expected")
        cells = [cells[name] for name in names or ()]
    counts = [cells] * quantities if np.ndim(cells) == 0 else list(cells)
    if len(counts) != quantities:
        raise shape_error("cells", (len(counts),), f"a number or ({quantities},)")
    if not all(isinstance(count, numbers.Integral) and int(count) > 0 for count in counts):
        raise ValueError(f"cells must hold positive integers, but is {cells!r}")
    return counts


def _finite(name: str, value: Any) -> np.ndarray:
    array = np.asarray(as_array(name, value), float)
    if not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must hold at least one number, and no NaN or infinity")
    return array


def _scenarios(values: np.ndarray, weights: np.ndarray, names: list[Any] | None) -> Scenarios:
    def convert(array: np.ndarray) -> Array:
        return on_device(cast(array, common_dtype([])))

    named = dict(zip(names, map(convert, values.T), strict=True)) if names else convert(values)
    return Scenarios(named, convert(weights / weights.sum()))
