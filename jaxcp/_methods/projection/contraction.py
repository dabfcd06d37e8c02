"""Bounds on the factor by which a fixed-point iteration contracts, computed with SciPy."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jaxcp._linalg.operators import Stored

LARGEST_DENSE = 1500
_REFINEMENTS = 20


@dataclasses.dataclass(frozen=True)
class Convergence:
    """The best of a method's convergence conditions. It is true if that condition holds.

    The conditions are sufficient and not necessary, so a method may converge although none holds.

    Attributes:
        factor: An upper bound on the quantity that must be below one. In the long run, each step
            multiplies the error by no more than this.
        condition: That quantity.
    """

    factor: float
    condition: str

    @property
    def holds(self) -> bool:
        return self.factor < 1 - 1e-12

    def __bool__(self) -> bool:
        return self.holds


def best_of(factors: dict[str, Any]) -> Convergence:
    clean = {
        name: float(np.nan_to_num(value, nan=np.inf, posinf=np.inf))
        for name, value in factors.items()
    }
    condition = min(clean, key=clean.__getitem__)
    return Convergence(clean[condition], condition)


def to_scipy(matrix: Stored) -> Any:
    rows, columns, values = map(np.asarray, matrix.entries())
    result = scipy.sparse.csr_array((values.astype(float), (rows, columns)), shape=matrix.shape)
    result.eliminate_zeros()
    return result


def comparison(matrix: Any) -> Any:
    """The magnitudes, negated off the diagonal."""
    return scipy.sparse.diags_array(2 * np.abs(matrix.diagonal())) - abs(matrix)


def radius_bound(B: Any, A: Any = None) -> float:
    """An upper bound on the spectral radius of `A^-1 B`, for `B >= 0` and an M-matrix A.

    Any positive v with `Av > 0` gives the bound `max(Bv / Av)`; Noda's iteration improves v.
    """
    B = scipy.sparse.csc_array(B)
    A = scipy.sparse.eye_array(B.shape[0], format="csc") if A is None else scipy.sparse.csc_array(A)
    ones = np.ones(B.shape[0])

    def solved(matrix: Any, right: np.ndarray) -> tuple[float, np.ndarray]:
        with warnings.catch_warnings(action="ignore"):  # singular at the radius itself
            v = np.atleast_1d(scipy.sparse.linalg.spsolve(matrix, right / right.max()))
            image = A @ v
            sound = np.isfinite(v).all() and (v > 0).all() and (image > 0).all()
            return float((B @ v / image).max()) if sound else np.inf, image

    bound, image = min(solved(A, ones), solved(A - B, ones), key=lambda each: each[0])
    for _ in range(_REFINEMENTS):
        if not 0 < bound < np.inf:
            break
        better, image = solved(bound * A - B, image)
        if not better < (1 - 1e-6) * bound:
            return min(better, bound)
        bound = better
    return bound


def two_norm(matrix: Any) -> float:
    """Exact for a small matrix; for a large one, infinite unless Lanczos's method converges."""
    if not np.isfinite(matrix.data).all():
        return np.inf
    if matrix.shape[0] <= LARGEST_DENSE:
        return float(np.linalg.norm(matrix.toarray(), 2))
    start, tolerance = np.random.default_rng(0).random(matrix.shape[0]), 1e-6
    try:
        squared = scipy.sparse.linalg.eigsh(
            matrix.T @ matrix, 1, v0=start, tol=tolerance, maxiter=300, return_eigenvectors=False
        )
    except scipy.sparse.linalg.ArpackError:
        return np.inf
    return float(np.sqrt(squared[0] * (1 + tolerance)))
