"""Flexible GMRES in NumPy, which turns an approximate factorisation into accurate solves."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dnrm2

Map = Callable[[np.ndarray], np.ndarray]


def norm(x: np.ndarray) -> float:
    return dnrm2(x)


def gmres(
    product: Map, inverse: Map, right: np.ndarray, target: float, steps: int
) -> tuple[np.ndarray, float]:
    """The solution and the norm of its residual, after `steps` or once that is below `target`.

    SciPy's GMRES applies `inverse` again to the combined vector, which brings back the very
    rounding error of an unstable factor that is to be removed.
    """
    size = norm(right)
    if not 0 < size < np.inf:
        return np.zeros_like(right), size
    basis, directions = np.empty((2, steps + 1, len(right)))
    hessenberg, normal = np.zeros((steps + 1, steps)), np.ones(steps + 1)
    basis[0] = right / size
    for k in range(steps):
        directions[k] = inverse(basis[k])
        image = product(directions[k])
        for _ in range(2):
            shares = basis[: k + 1] @ image
            image -= shares @ basis[: k + 1]
            hessenberg[: k + 1, k] += shares
        hessenberg[k + 1, k] = length = norm(image)
        if not length < np.inf:
            return np.zeros_like(right), size
        # The residual lies along the vector that is normal to the Hessenberg matrix's columns.
        normal[k + 1] = -(normal[: k + 1] @ hessenberg[: k + 1, k]) / np.float64(length)
        if not size / norm(normal[: k + 2]) > target:
            break
        basis[k + 1] = image / length
    first = size * np.eye(1, k + 2)[0]
    weights = np.linalg.lstsq(hessenberg[: k + 2, : k + 1], first)[0]
    x = weights @ directions[: k + 1]
    return x, norm(right - product(x))
