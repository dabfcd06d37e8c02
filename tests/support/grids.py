"""Sparse test problems, and their solutions by SciPy alone."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve


def tridiagonal(n, sub, main, above):
    bands = [float(sub), float(main), float(above)]
    return sp.diags_array(bands, offsets=[-1, 0, 1], shape=(n, n), format="csr")


def second_difference(n):
    return tridiagonal(n, -1, 2, -1) * (n + 1) ** 2


def laplacian(k):
    return sp.kronsum(second_difference(k), second_difference(k), format="csr")


def two_obstacles(k):
    """M, q and bounds of a membrane that touches both."""
    x, y = (axis.ravel() for axis in np.mgrid[1 : k + 1, 1 : k + 1] / (k + 1))
    load = 60 * np.sin(2 * np.pi * x) * np.sin(np.pi * y)
    return laplacian(k), -load, 0.3 * (y - 0.5) ** 2 - 0.5, np.full(k * k, 0.4)


def planted(M, rng):
    """A q for which a random z, about half of it zero, solves the LCP; and that z."""
    n = M.shape[0]
    free = rng.random(n) < 0.5
    z = np.where(free, rng.uniform(0.5, 2, n), 0)
    return np.where(free, 0, rng.uniform(0.5, 2, n)) - M @ z, z


def active_set_solution(M, q, lower=0.0, upper=np.inf):
    """For an M-matrix."""
    M, z = sp.csr_array(M), np.zeros(len(q))
    for _ in range(len(q)):
        trial = z - (M @ z + q) / M.diagonal()
        free = (trial > lower) & (trial < upper)
        new = np.where(free, 0, np.clip(trial, lower, upper))
        new[free] = spsolve(M[free][:, free].tocsc(), -(M @ new + q)[free])
        if np.array_equal(new, z):
            return z
        z = new
    raise AssertionError("the reference did not converge")


def adjoint(M, free, weights):
    """The gradient of `weights @ z` in q."""
    gradient = np.zeros(len(free))
    gradient[free] = -spsolve(sp.csr_array(M)[free][:, free].T.tocsc(), weights[free])
    return gradient
