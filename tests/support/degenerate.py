"""Quadratic programs with degenerate or nearly dependent constraints, stated in each model."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.optimize import linprog

import jaxcp

N, ROWS = 3, 4


def as_variational(M, q, A, a, B, b):
    solution = jaxcp.solve(jaxcp.AffineVI(M, q, A, a, B, b))
    return solution.z, solution.status


def as_cone(M, q, A, a, B, b):
    """F holds z and the rows' values, so that the cone needs no constants."""
    rows, offsets = -jnp.concatenate([A, B]), -jnp.concatenate([a, b])
    F = jnp.concatenate([jnp.eye(N), jnp.zeros((len(rows), N))]), jnp.pad(offsets, (N, 0))
    faces, free = jnp.hstack([rows, jnp.eye(len(rows))]), jnp.eye(N + len(rows), len(rows), -N)
    first = jnp.hstack([F[0], 0 * free])
    second = jnp.hstack([jnp.pad(M, ((0, len(rows)), (0, 0))), free])
    problem = jaxcp.ConeLCP(
        first, F[1], second, jnp.pad(q, (0, len(rows))), *jnp.split(faces, [len(A)])
    )
    solution = jaxcp.solve(problem)
    return solution.z[:N], solution.status


def _balance(M, q, A, B, b):
    """The equations in z and the multipliers."""
    zeros = jnp.zeros((len(B), len(A) + len(B)))
    return jnp.block([[M, A.T, B.T], [B, zeros]]), jnp.concatenate([q, b])


def as_extended(M, q, A, a, B, b):
    equations, offsets = _balance(M, q, A, B, b)
    slacks = jnp.pad(-A, ((0, 0), (0, len(A) + len(B))))
    picks = jnp.eye(*slacks.shape, N)
    problem = jaxcp.ExtendedLCP(picks, 0 * a, slacks, -a, B=equations, b=offsets)
    solution = jaxcp.solve(problem)
    return solution.z[:N], solution.status


def as_horizontal(M, q, A, a, B, b):
    """x holds the multipliers and y the slacks."""
    equations, offsets = _balance(M, q, A, B, b)
    whole = jnp.concatenate([equations, jnp.pad(A, ((0, 0), (0, len(A) + len(B))))])
    z, x, others = jnp.split(whole, [N, N + len(A)], axis=1)
    y = -jnp.eye(len(whole), len(A), -len(equations))
    problem = jaxcp.HorizontalLCP(x, y, -jnp.concatenate([offsets, a]), -jnp.hstack([z, others]))
    solution = jaxcp.solve(problem)
    return solution.z.free[:N], solution.status


def as_box(M, q, A, a, B, b):
    rows = jnp.concatenate([A, B])
    matrix = jnp.block([[M, rows.T], [-rows, jnp.zeros((len(rows), len(rows)))]])
    lower = np.repeat([-np.inf, 0, -np.inf], [N, len(A), len(B)]).astype(matrix.dtype)
    solution = jaxcp.solve(jaxcp.LCP(matrix, jnp.concatenate([q, -a, -b]), lower))
    return solution.z[:N], solution.status


STATEMENTS = as_variational, as_cone, as_extended, as_horizontal, as_box


def touching(rng):
    """Small integers, so that rows repeat and combine. Most are tight, and few of those push.

    Returns the data, the solution's `Mz`, and the derivative of that for a change `Mr` in q.
    """
    root = rng.integers(-1, 2, (N, rng.integers(1, N + 2)))
    M, z = 1.0 * root @ root.T, rng.integers(-2, 3, N) / rng.choice([1, 7])
    A, B = rng.integers(-1, 2, (ROWS, N)) * 1.0, rng.integers(-1, 2, (1, N)) * 1.0
    tight = rng.random(ROWS) < 0.75
    forces = np.where(tight & (rng.random(ROWS) < 0.35), rng.integers(1, 3, ROWS), 0)
    pull = A.T @ forces + B[0] * rng.integers(-1, 2)
    data = M, -M @ z - pull, A, -A @ z - ~tight, B, -B @ z

    def can_push(row):
        bounds = [(0, 10 if each else 0) for each in tight] + [(None, None)]
        most = linprog(-np.eye(ROWS + 1)[row], A_eq=np.vstack([A, B]).T, b_eq=pull, bounds=bounds)
        return most.fun < -1e-6

    free = scipy.linalg.null_space(np.vstack([A[list(map(can_push, range(ROWS)))], B]))
    inverse = scipy.linalg.pinv(free.T @ M @ free, atol=1e-9)
    return data, M @ z, -M @ free @ inverse @ free.T @ M


def nearly_dependent(rng, angle):
    """The first inequality nearly repeats the equation, or nearly opposes the second. Both push
    hard, since their forces all but cancel. Returns the same as `touching`."""
    root, z = rng.standard_normal((N, N)), rng.standard_normal(N)
    M, rows = root @ root.T + np.eye(N), rng.standard_normal((ROWS + 1, N))
    twin = rng.choice([1, ROWS])
    active = sorted({0, twin, ROWS})
    others = rows[active[1:]]
    aside = rows[0] - np.linalg.pinv(others) @ others @ rows[0]
    rows[0] = -rows[twin] + angle * np.linalg.norm(rows[twin]) * aside / np.linalg.norm(aside)
    forces = np.zeros(ROWS + 1)
    forces[[0, twin]] = rng.uniform(0.5, 2) / angle
    offsets = -rows @ z - ~np.isin(np.arange(ROWS + 1), active)
    data = M, -M @ z - rows.T @ forces, rows[:-1], offsets[:-1], rows[-1:], offsets[-1:]
    system = np.block([[M, rows[active].T], [rows[active], np.zeros((len(active),) * 2)]])
    loads = np.pad(M, ((0, len(active)), (0, 0)))
    return data, M @ z, -M @ _solve_exactly(system, loads)[:N]


def _solve_exactly(matrix, right):
    table = np.vectorize(Fraction, [object])(np.hstack([matrix, right]))
    for k in range(len(table)):
        table[k] /= table[k, k]
        others = np.arange(len(table)) != k
        table[others] -= np.outer(table[others, k], table[k])
    return table[:, len(table) :].astype(float)


def response(statement):
    """From the data to the derivative that `touching` gives, with `Mz` and the status."""

    def respond(M, q, *constraints):
        def value(r):
            z, status = statement(M, q + M @ r, *constraints)
            return M @ z, (M @ z, status)

        return jax.jacrev(value, has_aux=True)(jnp.zeros(N))

    return respond
