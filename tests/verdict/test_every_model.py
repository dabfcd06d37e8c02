"""Properties of every problem class, in the CPU's program and in the accelerator's."""

import chex
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import monotone_matrices
from statements import NAMES, N, solve_as

from jaxcp import Status
from jaxcp._xla.target import ACCELERATOR, CPU, target

COUNT = 6
pytestmark = [
    pytest.mark.parametrize("name", NAMES),
    pytest.mark.parametrize(
        ("kind", "precision"), [(CPU, "float64"), (CPU, "float32"), (ACCELERATOR, "float32")]
    ),
]


def seeds(test):
    """Each seed draws a batch, and all share one program."""
    return settings(max_examples=12)(given(seed=st.integers(0, 2**32 - 1))(test))


def planted(rng):
    """M, q and the one solution, which is not degenerate."""
    M, free = monotone_matrices(rng, COUNT, N), rng.random((COUNT, N)) < 0.5
    z, f = np.where([free, ~free], rng.uniform(0.5, 2, (COUNT, N)), 0)
    return M, f - np.einsum("bij,bj->bi", M, z), z


def run(name, kind, precision, M, q, tangents=None):
    with target(kind), jax.enable_x64(precision == "float64"):
        data, tangents = jax.tree.map(lambda x: x.astype(precision), ((M, q), tangents))
        if tangents is None:
            return jax.device_get(solve_as(name, *data))
        return jax.device_get(jax.jvp(lambda *x: solve_as(name, *x), data, tangents, has_aux=True))


def close(precision):
    return {"atol": 1e-3 if precision == "float32" else 1e-9}


@seeds
def test_a_planted_solution_is_found(name, kind, precision, seed):
    M, q, expected = planted(np.random.default_rng(seed))
    z, status = run(name, kind, precision, M, q)
    chex.assert_shape([z, status], (COUNT, ...))
    chex.assert_type([z, status], [np.dtype(precision), np.int32])
    assert (status == Status.SOLVED).all()
    chex.assert_trees_all_close(z, expected, **close(precision))


@seeds
def test_units_and_order_change_nothing(name, kind, precision, seed):
    rng = np.random.default_rng(seed)
    (M, q, expected), order = planted(rng), rng.permutation(N)
    units, force = 10 ** rng.uniform(-2, 2, N), 10 ** rng.uniform(-3, 3)
    M, q = force * units[:, None] * M * units, force * units * q
    z, status = run(name, kind, precision, M[:, order][:, :, order], q[:, order])
    assert (status == Status.SOLVED).all()
    chex.assert_trees_all_close(z * units[order], expected[:, order], **close(precision))


@seeds
def test_a_mixed_batch_gives_each_its_status(name, kind, precision, seed):
    rng = np.random.default_rng(seed)
    M, q, expected = planted(rng)
    M[0, 1], q[0, 1] = -M[0, 0], -q[0, 0] - rng.uniform(0.1, 1)  # f_0 + f_1 < 0
    q[1, 2] = np.nan
    M[2], q[2], expected[2] = np.roll(np.eye(N), 1, axis=1), -1, 1  # no pivot on the diagonal
    z, status = run(name, kind, precision, M, q)
    assert status[0] != Status.SOLVED
    assert status[0] == Status.INFEASIBLE or name in ("MCP", "StochasticLCP")
    assert status[1] == Status.INVALID_INPUT
    assert (status[2:] == Status.SOLVED).all()
    chex.assert_tree_all_finite(z)
    chex.assert_trees_all_close(z[2:], expected[2:], **close(precision))


@seeds
def test_derivatives_match_differences(name, kind, precision, seed):
    rng = np.random.default_rng(seed)
    M, q, z = planted(rng)
    dM, dq, step = rng.standard_normal(M.shape), rng.standard_normal(q.shape), 1e-6

    def exact(length):
        block = np.where((z > 0)[:, None] & (z > 0)[:, :, None], M + length * dM, np.eye(N))
        return np.linalg.solve(block, np.where(z > 0, -q - length * dq, 0)[..., None])[..., 0]

    moved = run(name, kind, precision, M, q, (dM, dq))[1]
    tolerance = 1e-2 if precision == "float32" else 1e-6
    chex.assert_trees_all_close(moved, (exact(step) - exact(-step)) / (2 * step), atol=tolerance)
