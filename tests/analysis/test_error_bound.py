import jax
import numpy as np
import pytest
import scipy.sparse as sp
from grids import active_set_solution, two_obstacles
from horizontal import (
    alternating,
    lubrication,
    price_controls,
    problem,
    residual,
    solved_by,
    split,
)

import jaxcp
from jaxcp import error_bound

INF = np.inf


def bound_for_residual(data, r, norm=INF):
    """The bounds at a point whose residual is r. For a constant r the upper one is |G| |r|."""
    M, H, _, d = data
    return error_bound(problem((M, H, r, d)), split(0 * r, d), norm)


@pytest.mark.parametrize(
    ("k", "digits", "table"),
    [
        (20, 15, {5: 0.071199999286907, 7: 0.065142857095714, 9: 0.061777777772124}),
        (40, 5, {4: 0.0765, 6: 0.06767, 8: 0.06325, 10: 0.0606, 12: 0.05883, 14: 0.05757}),
    ],
)
def test_tables_of_example_5_1(k, digits, table):
    z = split(alternating(k * k, -0.15, 0.056), [])
    for mu, printed in table.items():
        data = lubrication(k, mu)
        size = np.abs(residual(*data[:3], z)).max()
        upper = bound_for_residual(data, np.full(k * k, size)).upper
        # The allowance for rounding reaches the last of fifteen digits.
        assert upper == pytest.approx(printed, abs=0.5 * 10.0**-digits + 5e-15)
        lower, upper = error_bound(problem(data), z)
        assert 0 < lower <= 0.05 <= upper <= printed + 10.0**-digits + 1e-13


@pytest.mark.parametrize("n", [30, 60, 90, 120])
def test_tables_of_example_5_2(n):
    data = price_controls(n)
    z = split(alternating(n, -0.1, 0.1), data[3])
    lower, upper = error_bound(problem(data), z, 1)
    assert 0 < lower <= n / 10 <= upper == pytest.approx(n / 10, rel=1e-12)
    if n == 120:
        assert error_bound(problem(data), z).upper == pytest.approx(0.4, abs=5e-5)


def test_scaling_by_rows_would_be_false():
    data = np.array([[1.0, 0], [1, 10]]), [np.eye(2)], None, []
    q = np.array([1.0, -1.0])
    # The solution is w = (1, 0), x = (0, 2), where scaling by rows promises an error of 1.1.
    assert not residual(*data[:2], q, ([1, 0], [[0, 2]])).any()
    assert bound_for_residual(data, q).upper == pytest.approx(2)
    copies = np.kron(np.eye(6), data[0]), [np.eye(12)], None, []  # too many to enumerate
    assert bound_for_residual(copies, np.tile(q, 6)).upper == pytest.approx(2)


def test_dominance_by_rows_is_not_enough():
    M, H = np.array([[1, 0.5], [5, 10]]), np.array([[10, 5], [0.5, 1]])
    assert np.linalg.det(np.c_[M[:, 0], H[:, 1]]) < 0 < np.linalg.det(M)
    assert bound_for_residual((M, [H], None, []), np.ones(2)).upper == INF
    copies = np.kron(np.eye(6), M), [np.kron(np.eye(6), H)], None, []
    assert bound_for_residual(copies, np.ones(12)).upper == INF


def eighths(rng, *shape):
    """Numbers whose short sums of products are exact in float32, as a planted solution needs."""
    return rng.integers(-16, 17, shape) / 8


def nearly_dominant(rng, count, n):
    A = eighths(rng, count, n, n) * (rng.random((count, n, n)) < 3 / n)
    A *= 1 - np.eye(n)
    sums = np.abs(A).sum(axis=rng.integers(1, 3))
    return A + np.eye(n) * (sums * rng.choice([0.5, 1, 1.25]) + 2.0 ** -rng.integers(0, 6))[:, None]


def perturbed(rng, exact, dtype):
    size = rng.choice([0, 1e-15, 1e-7, 1e-2, 10])
    return (exact + size * rng.standard_normal(exact.shape)).astype(dtype)


def assert_enclose(bounds, errors, norm):
    true = np.linalg.norm(errors, norm, axis=1)
    assert (np.asarray(bounds.lower, float) <= true).all()
    assert (true <= np.asarray(bounds.upper, float)).all()
    assert np.isfinite(bounds.upper).mean() > 0.2
    assert (bounds.lower > 0).mean() > 0.2


@pytest.mark.parametrize(("n", "norm"), [(3, 2), (12, INF)])
@pytest.mark.slow
def test_no_true_error_is_excluded_for_pieces(n, norm, dtype, rng):
    instances, errors = [], []
    for _ in range(400):
        M, *H = nearly_dominant(rng, 3, n) * rng.choice([-1, 1], n)
        y, d = eighths(rng, n), [np.abs(eighths(rng, n)) + 0.125]
        z = np.vstack(split(perturbed(rng, y, dtype).astype(float), d)).astype(dtype)
        z = perturbed(rng, z, dtype) if rng.random() < 0.2 else z
        instances.append((*solved_by(y, M, H, d), z[0], z[1:]))
        errors.append(np.abs(z - np.vstack(split(y, d))).sum(axis=0))
    *data, w, x = (np.array(each, dtype) for each in zip(*instances, strict=True))
    batch = jax.vmap(jaxcp.ExtendedHorizontalLCP)(*data)
    assert_enclose(error_bound(batch, (w, x), norm), errors, norm)


@pytest.mark.parametrize(("n", "norm"), [(3, INF), (12, 1)])
def test_no_true_error_is_excluded_for_a_box(n, norm, dtype, rng):
    instances = []
    for _ in range(400):
        M, root = nearly_dominant(rng, 1, n)[0], eighths(rng, n, n)
        M = M if rng.random() < 0.7 else root @ root.T + np.eye(n) / 8
        lower, upper = rng.choice([-INF, -1, 0], n), rng.choice([0, 1, INF], n)
        y = eighths(rng, n)
        z = np.clip(y, lower, upper)
        instances.append((M, z - y - M @ z, lower, upper, z, perturbed(rng, z, dtype)))
    *data, exact, z = (np.array(each, dtype) for each in zip(*instances, strict=True))
    assert_enclose(error_bound(jaxcp.LCP(*data), z, norm), z.astype(float) - exact, norm)


def test_sparse_lcp_on_a_grid():
    data = two_obstacles(40)
    exact = active_set_solution(*data)
    assert error_bound(jaxcp.LCP(*data), exact).upper < 1e-11
    lower, upper = error_bound(jaxcp.LCP(*data), 0.999 * exact)
    assert 0 < lower <= 0.001 * np.abs(exact).max() <= upper < INF


@pytest.mark.slow
def test_scattered_patterns_give_the_bound_of_their_dense_copies(rng):
    n = 420
    M, H = (sp.random_array((n, n), density=0.005, rng=rng) + 9 * sp.eye_array(n) for _ in "MH")
    r = rng.standard_normal(n)
    dense = bound_for_residual((M.toarray(), [H.toarray()], None, []), r)
    assert dense.upper < INF
    np.testing.assert_allclose(bound_for_residual((M, [H], None, []), r), dense, rtol=1e-9)


def test_horizontal_lcp():
    M, N = np.array([[2.0, 1], [0, 3]]), np.array([[4.0, 0], [1, 2]])
    x, y = np.array([1.0, 0]), np.array([0, 2.0])
    horizontal = jaxcp.HorizontalLCP(M, N, M @ x - N @ y)
    assert error_bound(horizontal, (x, y)).upper < 1e-13
    lower, upper = error_bound(horizontal, (1.5 * x, y))
    assert 0 < lower <= 0.5 <= upper < 1
    assert error_bound(horizontal, (np.nan * x, y)) == (0, INF)


def test_wrong_input_is_named():
    identity, ones = np.eye(2), np.ones(2)
    with pytest.raises(ValueError, match="norm must be 1, 2 or inf"):
        error_bound(jaxcp.LCP(identity, ones), ones, 3)
    with pytest.raises(ValueError, match=r"z has shape \(3,\)"):
        error_bound(jaxcp.LCP(identity, ones), np.ones(3))
    with pytest.raises(ValueError, match="without Q"):
        error_bound(jaxcp.HorizontalLCP(identity, identity, ones, identity), (ones, ones, ones))
    with pytest.raises(TypeError, match="but got MCP"):
        error_bound(jaxcp.MCP(abs), ones)
