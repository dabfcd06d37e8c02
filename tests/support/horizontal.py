"""Extended horizontal problems with a known solution, and their conditions in plain NumPy."""

import numpy as np
import scipy.sparse as sp
from grids import laplacian, tridiagonal

import jaxcp


def split(y, d):
    """(w, x) of a vector y."""
    starts = np.cumsum([0 * y, *d], axis=0)
    return np.maximum(-y, 0), np.clip(y - starts, 0, [*d, np.inf + 0 * y])


def residual(M, H, q, z):
    w, x = (np.asarray(part, float) for part in z)
    return q + sum(matrix @ part for matrix, part in zip(H, x, strict=True)) - M @ w


def solved_by(y, M, H, d):
    """The data (M, H, q, d) of the problem whose solution is y."""
    return M, H, -residual(M, H, 0, split(y, d)), d


def alternating(n, first, second):
    return np.resize([first, second], n)


def lubrication(k, mu):
    """Example 5.1."""
    identity = sp.eye_array(k)
    H = sp.kron(identity, tridiagonal(k, -1, 4, -1)) + mu * sp.eye_array(k * k)
    M = H + sp.kron(tridiagonal(k, -1, 0, -1), identity)
    return solved_by(alternating(k * k, -0.1, 0.1), M.tocsr(), [H.tocsr()], [])


def _boxed(H):
    n = H.shape[0]
    identity = sp.eye_array(n, format="csr")
    return solved_by(alternating(n, -0.2, 0.2), identity, [H, identity], [np.full(n, 0.1)])


def price_controls(n):
    """Examples 5.2 and 5.4."""
    return _boxed(tridiagonal(n, 1, 4, -2))


def bilateral_obstacle(k):
    """Example 5.5."""
    return _boxed(laplacian(k) / (k + 1) ** 2)


def with_w_property(rng, n, m):
    """Matrices that plain Newton steps often cycle on, though the solution is unique."""
    skew, mixing = rng.standard_normal((2, n, n))
    skew = 3 * (skew - skew.T)
    mixing = np.linalg.qr(mixing)[0]
    return [
        mixing @ (i % 2 * skew * rng.uniform(0.5, 2, n) + np.diag(rng.uniform(0.1, 1, n)))
        for i in range(m + 1)
    ]


def problem(data, dtype=float):
    M, H, q, d = data
    return jaxcp.ExtendedHorizontalLCP(
        M.astype(dtype), [x.astype(dtype) for x in H], q.astype(dtype), [x.astype(dtype) for x in d]
    )
