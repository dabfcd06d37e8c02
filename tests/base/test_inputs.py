"""Input as people hold it gives the answer of clean input, or an error that names the cause."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from jaxcp import LCP, MCP, Lemke, MaxMinIteration, SolveError, Status, solve

M, q, z = np.array([[2, 1], [1, 3]]), np.array([-4, 1]), [2, 0]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "hold",
    [
        lambda: (M, q),
        lambda: (M.tolist(), q.tolist()),
        lambda: (tuple(map(tuple, M.tolist())), (-4, 1.0)),
        lambda: (jnp.asarray(M), q.astype(np.int8)),
        lambda: (np.matrix(M), np.matrix(q)),
        lambda: (np.matrix(M), np.matrix(q).T),
        lambda: (M, q[:, None]),
        lambda: (np.asfortranarray(M, float), np.repeat(q, 2)[::2]),
        lambda: (M.astype(">f8"), q.astype(">i4")),
        lambda: (pd.DataFrame(M), pd.Series(q)),
        lambda: (pd.DataFrame(M, dtype="Int64"), pd.DataFrame({"q": q})),
        lambda: (scipy.sparse.csr_matrix(M), q),
        lambda: (scipy.sparse.coo_array(M), scipy.sparse.csc_matrix(q[:, None])),
    ],
)
def test_every_container_gives_the_same_answer(hold):
    solution = solve(LCP(*hold()))
    assert solution.success
    assert solution.z.dtype == np.float64
    np.testing.assert_array_equal(solution.z, z)


def test_an_empty_batch_and_an_empty_problem():
    assert solve(LCP(M, np.zeros((0, 2)))).z.shape == (0, 2)
    assert solve(LCP(np.zeros((0, 0)), np.zeros(0))).success


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: LCP(np.ones((2, 3)), q), ValueError, r"M has shape \(2, 3\)"),
        (lambda: LCP(M, np.ones(3)), ValueError, r"q has shape \(3,\)"),
        (lambda: LCP(M, q, lower=np.ones(3)), ValueError, "lower has shape"),
        (lambda: LCP(M, q, upper=None), TypeError, "upper"),
        (lambda: LCP(np.ones((3, 2, 2)), np.ones((4, 2))), ValueError, "q has shape"),
        (lambda: LCP([[1, 2], [3]], q), ValueError, "M must be a rectangular"),
        (lambda: LCP(M * 1j, q), TypeError, "M must hold real"),
        (lambda: LCP(M, ["a", "b"]), TypeError, "q must hold real"),
        (lambda: LCP(pd.DataFrame(M), pd.Series(q, index=[1, 0])), ValueError, "another order"),
        (lambda: solve(LCP(M, q), z0=np.ones(3)), ValueError, "z0 has shape"),
        (lambda: solve((M, q)), TypeError, "problem must be"),
        (lambda: solve(LCP(M, q), Lemke), TypeError, "the class Lemke"),
        (lambda: solve(LCP(M, q), tol=-1), ValueError, "tol"),
        (lambda: solve(LCP(M, q), max_steps=1.5), TypeError, "max_steps"),
        (lambda: solve(MCP(jnp.exp)), ValueError, "z0"),
        (lambda: solve(MCP(lambda z: z[:1]), z0=np.ones(2)), ValueError, "result of f"),
        (lambda: solve(MCP(jnp.exp), Lemke(), z0=np.ones(2)), TypeError, "SemismoothNewton"),
        (lambda: solve(LCP(M, q), MaxMinIteration()), TypeError, "BoxIteration.*Lemke"),
    ],
)
def test_wrong_shapes_and_types_are_named(call, error, text):
    with pytest.raises(error, match=text):
        call()


def test_a_dense_problem_too_large_for_memory_is_refused():
    n = 3_000_000
    with pytest.raises(MemoryError, match="sparse"):
        LCP(np.broadcast_to(1.0, (n, n)), np.ones(n))


def test_the_dtype_follows_the_inputs():
    assert LCP(M.astype(np.float32), q, 0, 5.0).q.dtype == np.float32
    assert LCP(M.astype(np.float32), q.astype(float)).M.dtype == np.float64
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64") as caught:
        assert LCP(M.astype(float), q.astype(float)).M.dtype == np.float32
    assert len(caught) == 1


IMPORT = """
import sys
sys.modules["matplotlib"] = sys.modules["pandas"] = None
import jax
settings = dict(jax.config.values)
import jaxcp
assert settings == jax.config.values
jaxcp.MCP(abs, upper={"price": [1.0]})
for call in lambda: jaxcp.plot._axes(None), lambda: jaxcp.sweep_table(jaxcp.Grid(t=[1]), {}):
    try:
        call()
    except ImportError as error:
        print(error)
"""


def test_importing_changes_no_setting_and_needs_no_optional_package():
    process = subprocess.run([sys.executable, "-c", IMPORT], capture_output=True, text=True)
    assert process.stdout.splitlines() == [
        'jaxcp.plot needs matplotlib: pip install "jaxcp[plot]"',
        "tables need pandas: pip install pandas",
    ], process.stderr


def test_problems_are_immutable():
    with pytest.raises(AttributeError, match="immutable"):
        LCP(M, q).q = q


def test_a_failure_explains_itself():
    solution = solve(LCP(M, [np.nan, 1]))
    assert solution.status == Status.INVALID_INPUT
    with pytest.raises(SolveError, match="NaN"):
        solution.raise_for_status()
    solve(LCP(M, q)).raise_for_status()
