"""The dense problems of the speed benchmark, and the check that every answer gets."""

import numpy as np

ACCURACY = 1e-8


def symmetric(rng, count, n):
    A = rng.standard_normal((count, n, n))
    return A @ A.mT / n + 0.1 * np.eye(n), rng.standard_normal((count, n))


def nonsymmetric(rng, count, n):
    M, q = symmetric(rng, count, n)
    S = rng.standard_normal((count, n, n))
    return M + (S - S.mT) / np.sqrt(2 * n), q


def ill_conditioned(rng, count, n):
    """Symmetric, with eigenvalues from 1e-6 to 1 and a solution of order one."""
    Q = np.linalg.qr(rng.standard_normal((count, n, n)))[0]
    M, y = (Q * np.logspace(-6, 0, n)) @ Q.mT, rng.standard_normal((count, n))
    return M, np.maximum(-y, 0) - np.einsum("bij,bj->bi", M, np.maximum(y, 0))


def friction(rng, count, n):
    """Planar contacts with Coulomb friction, four unknowns each: copositive and singular."""
    k = n // 4
    normal, tangent = rng.standard_normal((2, count, k, 3 * k)) / np.sqrt(3 * k)
    J, E = np.concatenate([normal, tangent, -tangent], axis=1), np.tile(np.eye(k), (2, 1))
    M, q = np.zeros((count, n, n)), np.zeros((count, n))
    M[:, : 3 * k, : 3 * k], M[:, k : 3 * k, 3 * k :] = J @ J.mT, E
    M[:, 3 * k :, : 3 * k] = np.concatenate([0.5 * np.eye(k), -E.T], axis=1)
    q[:, : 3 * k] = np.einsum("bij,bj->bi", J, rng.standard_normal((count, 3 * k)))
    return M, q


def batch_size(n, entries=2**23):
    return max(entries // (n * n), 2)


def failures(M, q, z, accuracy=ACCURACY):
    """How many answers miss the accuracy, by a residual computed here."""
    z = np.asarray(z, float)
    f = (np.asarray(M, float) @ z[..., None])[..., 0] + np.asarray(q, float)
    return int(np.sum(~(np.abs(np.minimum(z, f)).max(axis=-1) <= accuracy)))
