"""Answers and checks in plain NumPy, independent of the code under test."""

import itertools

import jax
import numpy as np


def natural_residual(z, f, lower=0.0, upper=np.inf):
    z, f = np.asarray(z, float), np.asarray(f, float)
    return np.abs(np.clip(f, z - upper, z - lower)).max(axis=-1)


def lcp_residual(M, q, z, lower=0.0, upper=np.inf):
    M, q, z = (np.asarray(array, float) for array in (M, q, z))
    return natural_residual(z, np.einsum("...ij,...j->...i", M, z) + q, lower, upper)


def all_solutions(M, q, lower=0.0, upper=np.inf):
    """The solution of every nonsingular basis that has one."""
    M, q = np.asarray(M, float), np.asarray(q, float)
    lower, upper = (np.broadcast_to(np.asarray(b, float), q.shape) for b in (lower, upper))
    places = [[np.nan, *filter(np.isfinite, pair)] for pair in zip(lower, upper, strict=True)]
    solutions = []
    for choice in itertools.product(*places):
        free = np.isnan(choice)
        z, block = np.where(free, 0, choice), M[np.ix_(free, free)]
        if free.any():
            if np.linalg.cond(block) > 1e10:
                continue
            z[free] = np.linalg.solve(block, -(M @ z + q)[free])
        if lcp_residual(M, q, z, lower, upper) <= 1e-9 * max(1, np.abs(z).max()):
            solutions.append(z)
    return solutions


def monotone_matrices(rng, *shape):
    """Nonsymmetric, strongly monotone matrices; the last entry of `shape` is their order."""
    n = shape[-1]
    A, S = rng.standard_normal((2, *shape, n))
    return A @ A.mT / n + 0.1 * np.eye(n) + (S - S.mT) / np.sqrt(2 * n)


def central_difference(function, point, direction, step=1e-6):
    """The derivative of `function` along `direction`; all three may be pytrees."""

    def at(length):
        return function(jax.tree.map(lambda x, d: x + length * d, point, direction))

    return jax.tree.map(
        lambda a, b: (np.asarray(a) - np.asarray(b)) / (2 * step), at(step), at(-step)
    )
