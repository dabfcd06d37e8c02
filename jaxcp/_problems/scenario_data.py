"""Read the data of a stochastic problem, whose M may be dense, sparse or a list of sparse ones."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxcp._base.inputs import on_device, shape_error
from jaxcp._base.pytree import is_concrete
from jaxcp._policy.large import ALWAYS_DENSE, DENSE_FALLBACK
from jaxcp._problems.matrices import (
    Given,
    densify,
    entries_of,
    is_large_sparse,
    is_sparse,
    triplets,
)
from jaxcp._problems.rectangular import read


def read_scenarios(M: Any, q: Any, probabilities: Any) -> tuple[Any, Any, Any]:
    """The arguments in one dtype, with M as the problem keeps it."""
    M = _unstacked(M)
    is_list = isinstance(M, list | tuple) and any(map(is_sparse, M))
    if not (is_list or is_large_sparse(M)):
        M, q, probabilities = read({"M": M, "q": q}, probabilities=probabilities).values()
        return on_device(M), q, probabilities
    given = _stacked(M) if is_list else triplets("M", M)
    values, q, probabilities = read(
        {"values of M": given.values, "q": q}, probabilities=probabilities
    ).values()
    matrix = given.stored(values, may_factor=True)
    is_small = given.size <= ALWAYS_DENSE or math.prod(matrix.shape) <= DENSE_FALLBACK**2
    return densify(matrix) if is_small else matrix, q, probabilities


def _unstacked(M: Any) -> Any:
    """A SciPy array with three axes as a list, and anything else as it is."""
    if not (scipy.sparse.issparse(M) and M.ndim == 3):
        return M
    (count, height), rows = M.shape[:2], M.reshape((-1, M.shape[2])).tocsr()
    return [rows[j * height : (j + 1) * height] for j in range(count)]


def _stacked(matrices: Sequence[Any]) -> Given:
    """The entries of each matrix, padded to one length."""
    for j, matrix in enumerate(matrices):
        if not is_sparse(matrix):
            raise TypeError(
                f"M[{j}] must be sparse as the others are, but got {type(matrix).__name__}"
            )
        if matrix.shape != matrices[0].shape[-1:] * 2:
            raise shape_error(f"M[{j}]", matrix.shape, str(matrices[0].shape[-1:] * 2))
    parts = [entries_of("M", matrix) for matrix in matrices]
    length = max(len(part.values) for part in parts)

    def stack(fields: tuple[Any, ...]) -> Any:
        xp = np if is_concrete(fields) else jnp
        return xp.stack([xp.pad(field, (0, length - len(field))) for field in fields])

    rows, columns, values = map(stack, zip(*parts, strict=True))
    if is_concrete((rows, columns)) and (rows == rows[:1]).all() and (columns == columns[:1]).all():
        rows, columns = rows[0], columns[0]
    return Given(matrices[0].shape[-1], rows, columns, values)
