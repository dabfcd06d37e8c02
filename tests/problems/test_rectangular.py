"""What the cone, extended and horizontal models and the affine VI share."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from oracles import central_difference, monotone_matrices
from rectangular import (
    cone,
    extended,
    horizontal,
    single_precision,
    solve_each,
    stacked,
    variational,
)

import jaxcp
from jaxcp import AffineVI, ConeLCP, ExtendedLCP, HorizontalLCP, Status

PLAIN = jaxcp.LevenbergMarquardt(restarts=0)  # under jit, far less to compile than the default
I2, ONES = np.eye(2), np.ones(2)


def flat_z(model, **options):
    return lambda data: jnp.hstack(jax.tree.leaves(jaxcp.solve(model(*data), **options).z))


def slack_extended(rng):
    M, p, N, q, A, a, B, b = extended(rng, 3, 4, 2, 1)
    return M, p, N, q, A, a - 1, B, b


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "make"),
    [
        (ExtendedLCP, slack_extended),
        (AffineVI, lambda rng: variational(rng, 4, 3, 1)[0]),
        (HorizontalLCP, lambda rng: horizontal(rng, 3, 1)[0]),
    ],
    ids=["extended", "variational", "horizontal"],
)
def test_the_derivative_in_all_the_data_matches_differences(rng, model, make):
    data, z = make(rng), flat_z(model)
    direction = tuple(rng.standard_normal(array.shape) for array in data)
    moved = jax.jvp(z, (data,), (direction,))[1]
    np.testing.assert_allclose(moved, central_difference(z, data, direction), atol=1e-6)


@pytest.mark.slow
def test_a_cone_problem_in_reverse_mode_and_to_second_order(rng):
    data, z = cone(rng, 4, 4, 3, 1), flat_z(ConeLCP)
    direction = tuple(rng.standard_normal(array.shape) for array in data)

    def loss(data):
        return jnp.sin(z(data)).sum()

    gradient, curvature = jax.jvp(jax.grad(loss), (data,), (direction,))
    slope = sum(np.vdot(*pair) for pair in zip(gradient, direction, strict=True))
    np.testing.assert_allclose(slope, central_difference(loss, data, direction), rtol=1e-6)
    expected = central_difference(jax.grad(loss), data, direction)
    for found, wanted in zip(curvature, expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-5)


@single_precision
def test_bad_and_failed_instances_leave_their_neighbours_and_the_gradient_alone(rng, dtype):
    """The unknowns outnumber the rows, so only F and G have a derivative of their own."""
    M, W = rng.standard_normal((2, 3)).astype(dtype), monotone_matrices(rng, 2).astype(dtype)
    q = np.array([[-1, 5], [np.nan, 1], [np.inf, 1], [-1, 5]], dtype)
    sign = np.array([1, 1, 1, 0], dtype)  # the last has G = q < 0

    def first_f(W, q, sign):
        problem = ConeLCP(M, np.zeros(2, dtype), sign * W @ M, q, np.eye(2, dtype=dtype))
        solution = jaxcp.solve(problem, PLAIN)
        return solution.f.F[0], solution.status

    def loss(W, q):
        values, status = jax.vmap(first_f, (None, 0, 0))(W, q, sign)
        return values.sum(), status

    (by_W, by_q), status = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(W, q)
    assert list(status) == [Status.SOLVED, *[Status.INVALID_INPUT] * 2, Status.STALLED]
    np.testing.assert_allclose(by_q, np.pad([[-1 / W[0, 0]]], ((0, 3), (0, 1))), atol=1e-4)
    np.testing.assert_allclose(by_W, [[-1 / W[0, 0] ** 2, 0], [0, 0]], atol=1e-3)


def test_a_side_constraint_that_is_tight_by_chance_does_not_bend_the_derivative():
    def z(q):
        return jaxcp.solve(ExtendedLCP(1, 0, 2, q, 1, -1)).z[0]  # z = -q / 2 <= 1

    np.testing.assert_allclose(jax.jvp(z, (-2.0,), (1.0,)), (1, -0.5), rtol=1e-6)


@single_precision
def test_tiny_data_and_homogeneous_rows_are_judged_rightly(rng, dtype):
    """Two unknowns with `F = z` and `G = Nz + q`, under the side constraint `z1 <= z2`."""
    cases = [
        (I2, [-1e-20, -2e-20], [1e-20, 2e-20]),
        (I2, [-1e-3, -1e6], [1e-3, 1e6]),
        (I2, [1, 1], [0, 0]),
        ([[2, -1], [-1, 2]], [-0.3, -0.3], [0.3, 0.3]),
    ]
    data = stacked([(I2, [0, 0], N, q, [[1, -1]], [0]) for N, q, _ in cases], dtype)
    start = np.array([answer for *_, answer in cases], dtype) * 3 + data[3] ** 2
    solution = solve_each(ExtendedLCP, data, PLAIN, start)
    assert solution.success.all()
    np.testing.assert_allclose(solution.z, [answer for *_, answer in cases], rtol=1e-4)


@single_precision
def test_a_far_point_does_not_pass_for_a_solution(dtype):
    """`z1 - z2 >= 1` and `z2 - z1 >= 0` conflict, but by little beside huge terms."""
    data = stacked([(I2, [0, 0], [[1, -1], [-1, 1]], [-1, 0], [[0, 0]], [0])] * 4, dtype)
    start = np.outer([1, 1e6, 1e12, 1e18], ONES).astype(dtype)
    assert not solve_each(ExtendedLCP, data, PLAIN, start).success.any()
    # The same where the only row with a constant, z3 >= 1, holds with room to spare.
    rows = [[0, 0, -1], [-1, 1, 1], [1, -1, 0]]
    problem = ExtendedLCP([[0, 0, 0]], [0], [[0, 0, 0]], [0], rows, [1, 0, 0])
    assert not jaxcp.solve(problem, PLAIN, z0=[1e12, 1e12, 2], max_steps=0).success


def test_tol_max_steps_and_history(rng):
    problem = HorizontalLCP(*horizontal(rng, 3, 1)[0])
    loose, short = (
        jaxcp.solve(problem, PLAIN, tol=tol, max_steps=3, history=True) for tol in (0.5, 0.0)
    )
    assert loose.success
    assert 1e-12 < loose.residual <= 0.5
    assert short.status == Status.MAX_STEPS
    assert short.steps == 3
    assert short.residual == short.history.min()


@pytest.mark.slow
def test_everything_lowers_for_accelerators(rng):
    def total(data):
        methods = None, jaxcp.HalfspaceProjection(), jaxcp.SmoothingLevenbergMarquardt(radius=9)
        return sum(jaxcp.solve(ExtendedLCP(*data), method).z.sum() for method in methods)

    data = jax.tree.map(np.float32, extended(rng, 3, 4, 2, 1))
    exported = jax.export.export(jax.jit(jax.grad(total)), platforms=["cuda", "tpu"])(data)
    assert "callback" not in exported.mlir_module()


def test_data_is_taken_as_people_hold_it():
    frame = pd.DataFrame(I2, columns=["a", "b"])
    problem = ExtendedLCP(
        frame, pd.Series([1, 2]), scipy.sparse.eye(2), [[1], [2]], [1, 1], 3, [], []
    )
    shapes = [leaf.shape for leaf in jax.tree.leaves(problem)]
    assert shapes == [(2, 2), (2,), (2, 2), (2,), (1, 2), (1,), (0, 2), (0,)]
    assert HorizontalLCP(I2, I2, ONES, [1, 2]).Q.shape == (2, 1)
    with pytest.raises(ValueError, match="another order"):
        ExtendedLCP(frame, ONES, frame[["b", "a"]], ONES)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ConeLCP(I2, ONES, np.eye(3), ONES, I2), ValueError, r"N has shape \(3, 3\).*2, 2"),
        (lambda: ConeLCP(I2, ONES, I2, ONES, np.eye(3)), ValueError, "A has shape"),
        (lambda: ConeLCP(I2, ONES, I2, ONES, None), TypeError, "A must be"),
        (lambda: ExtendedLCP(I2, [1], I2, ONES), ValueError, "p has shape"),
        (lambda: ExtendedLCP(I2, ONES, I2, ONES, A=I2), ValueError, "a is None"),
        (lambda: ExtendedLCP(I2, ONES, I2, 1j * ONES), TypeError, "q must hold real"),
        (lambda: AffineVI(np.ones((2, 3)), ONES, None, None), ValueError, "square"),
        (lambda: HorizontalLCP(I2, I2, ONES, np.eye(3)), ValueError, "Q has shape"),
        (
            lambda: jaxcp.solve(HorizontalLCP(I2, I2, ONES), z0=ONES),
            TypeError,
            "z0 must be a tuple",
        ),
        (lambda: jaxcp.solve(ExtendedLCP(I2, ONES, I2, ONES), z0=[1]), ValueError, "z0 has shape"),
        (lambda: jaxcp.solve(HorizontalLCP(1, 1, 1), jaxcp.Lemke()), TypeError, "SmoothingLeven"),
        (lambda: jaxcp.HalfspaceProjection(rho=1), ValueError, "rho must lie"),
        (lambda: jaxcp.LevenbergMarquardt(damping=0.1), TypeError, "damping must be"),
    ],
)
def test_wrong_shapes_and_types_raise(call, error, message):
    with pytest.raises(error, match=message):
        call()
