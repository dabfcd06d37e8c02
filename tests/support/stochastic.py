"""Stochastic instances, and their merit functions in plain NumPy."""

import numpy as np
from oracles import monotone_matrices


def three_unknowns():
    """Two scenarios that (0, 1, 1) solves."""
    M = [[[1, -w, 0], [-w, 2, w], [0, w, 3]] for w in (0, 1)]
    return np.array(M, float), np.array([[3 - 2 * w, -2 - w, -3 - w] for w in (0, 1)], float)


def murty(n):
    M = [np.triu(np.full((n, n), 2.0), 1) + (0.5 + w) * np.eye(n) for w in (0, 1)]
    return np.array(M), np.array([np.full(n, w - 1.5) for w in (0, 1)])


def planted(rng, n, count):
    """M, q, and the one solution that all the scenarios share."""
    B, x = rng.random((count, n, n)), np.where(rng.random(n) < 0.5, rng.uniform(0.5, 2, n), 0)
    M = monotone_matrices(rng, n) + B - B[::-1]
    return M, np.where(x > 0, 0, rng.random((count, n))) - M @ x, x


def theta(x, M, q, probabilities=None, p=2, weight=0.5):
    x = np.asarray(x, float)
    f = M @ x + q
    mean = np.average(f, axis=0, weights=probabilities)
    phi = (np.abs(x) ** p + np.abs(mean) ** p) ** (1 / p) - x - mean
    rows = weight * phi, (1 - weight) * x * np.maximum(mean, 0), np.minimum(f, 0)
    return sum(np.sum(row**2) for row in rows) / 2


def expected_residual(x, M, q, probabilities=None, smooth=False):
    x = np.asarray(x, float)
    f = M @ x + q
    residuals = np.hypot(x, f) - x - f if smooth else np.minimum(x, f)
    return np.average(np.sum(residuals**2, axis=1), weights=probabilities)
