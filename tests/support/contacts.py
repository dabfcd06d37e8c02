"""Contact problems of rigid bodies, and Coulomb's law in a form that the library does not use."""

import itertools

import numpy as np
import scipy.sparse as sp

HALF = np.array([0.5, 0.3, 0.2])
CORNERS = np.array([[a, b, -1] for a, b in itertools.product([-1, 1], repeat=2)]) * HALF
UP_FIRST = np.eye(3)[[2, 0, 1]]


def corner_rows(corners):
    """From a body's velocity and spin to the velocities of these points, the vertical one first."""
    return np.vstack([UP_FIRST @ np.c_[np.eye(3), np.cross(p, np.eye(3))] for p in corners])


def tower(masses):
    """H and the inverse masses of boxes that stand on each other, with four contacts under each."""
    count = len(masses)
    H = sp.kron(sp.eye(count), corner_rows(CORNERS))
    H -= sp.kron(sp.eye(count, k=-1), corner_rows(CORNERS * [1, 1, -1]))
    return H.tocsr(), 1 / np.outer(masses, np.r_[1, 1, 1, (HALF @ HALF - HALF**2) / 3]).ravel()


def delassus(H, inverse_masses):
    return (H @ sp.diags(inverse_masses) @ H.T).tocsr()


def planted(rng, count, order, rank, associated=False):
    """W, q, mu and a solution whose contacts are in turn open, sticking and sliding."""
    H = rng.standard_normal((count * order, rank))
    W, mu, kind = H @ H.T / rank, rng.uniform(0.1, 0.6, count), np.arange(count) % 3
    direction = rng.standard_normal((count, order - 1))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    normal, slip = rng.uniform(0.5, 1, (2, count)) * [kind > 0, kind != 1]
    z = np.c_[normal, (mu * normal * np.where(kind == 1, 0.5, 1))[:, None] * direction]
    f = np.c_[(kind == 0) + associated * mu * slip, -slip[:, None] * direction]
    return W, f.ravel() - W @ z.ravel(), mu, z.ravel()


def error(W, q, mu, z, associated=False):
    """How far z is from its cone, f from the dual one, and the two from being orthogonal.

    For the exact law, f is first raised by `mu |f_t|` (De Saxce and Feng).
    """
    z, q = np.asarray(z, float), np.asarray(q, float)
    z, f = (x.reshape(len(mu), -1) for x in (z, W @ z + q))
    friction, slip = (np.linalg.norm(x[:, 1:], axis=1) for x in (z, f))
    f[:, 0] += 0 if associated else mu * slip
    impulse, speed = np.abs(z).max() or 1, np.abs(q).max()
    outside = np.maximum(friction - mu * z[:, 0], -z[:, 0]) / impulse
    work = np.abs((z * f).sum(axis=1)) / (impulse * speed)
    return max(outside.max(), (mu * slip - f[:, 0]).max() / speed, work.max())
