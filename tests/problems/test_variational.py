"""`AffineVI` as a QP layer, and degenerate constraints in every model that has constraints."""

import degenerate
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from oracles import monotone_matrices
from rectangular import single_precision, solve_each, stacked

import jaxcp
from jaxcp import AffineVI, Status

SIZE, ROWS = 6, 18


def program(rng, kind):
    """A box, six more inequalities and two equations, around a point that meets them."""
    box, root = np.vstack([np.eye(SIZE), -np.eye(SIZE)]), rng.standard_normal((SIZE, SIZE))
    A, B = np.vstack([box, rng.standard_normal((SIZE, SIZE))]), rng.standard_normal((2, SIZE))
    inside, q, room = rng.random(SIZE), rng.standard_normal(SIZE), rng.random(ROWS)
    room[SIZE : 2 * SIZE] = inside
    M = {
        "linear": 0 * root,
        "semidefinite": root[:, :2] @ root[:, :2].T,
        "nonsymmetric": monotone_matrices(rng, SIZE),
    }.get(kind, root @ root.T + np.eye(SIZE))
    if kind == "redundant":
        A[-3:], room[-3:], B[1] = 2 * A[-6:-3], 2 * room[-6:-3], 3 * B[0]
    if kind == "one large cost":
        q[0] *= 1e6
    if kind == "one steep cost":
        M[0, 0] *= 1e6
    return M, q, A, -A @ inside - room, B, -B @ inside


@pytest.mark.parametrize(
    "kind", ["definite", "semidefinite", "linear", "nonsymmetric", "redundant", "one large cost"]
)
def test_programs_meet_their_conditions_to_a_few_roundings(rng, dtype, kind):
    data = stacked([program(rng, kind) for _ in range(30)], dtype)
    solution = solve_each(AffineVI, data)
    assert solution.success.all()
    assert_conditions(data, solution, dtype)


@pytest.mark.parametrize("kind", ["definite", "semidefinite", "linear", "nonsymmetric"])
def test_gradients_are_those_of_the_active_rows(rng, kind):
    M, q, A, a, B, b = stacked([program(rng, kind) for _ in range(30)])

    def total(q, b):
        solution = jax.vmap(lambda *data: jaxcp.solve(AffineVI(*data)))(M, q, A, a, B, b)
        return solution.z.sum(), solution.multipliers.inequality > 0

    (by_q, by_b), active = jax.device_get(jax.grad(total, (0, 1), has_aux=True)(q, b))
    for k in range(30):
        G = np.vstack([A[k][active[k]], B[k]])
        inverse = np.linalg.inv(np.block([[M[k], G.T], [G, np.zeros((len(G), len(G)))]]))
        expected = -inverse[:SIZE].sum(axis=0)
        np.testing.assert_allclose(by_q[k], expected[:SIZE], atol=1e-8)
        np.testing.assert_allclose(by_b[k], expected[-2:], atol=1e-8)


def test_multipliers_may_dwarf_the_constants_beside_a_steep_cost(rng, dtype):
    data = stacked([program(rng, "one steep cost") for _ in range(30)], dtype)
    solution = solve_each(AffineVI, data)
    # At this condition number float32 can lose a constraint, which the verdict then notices.
    assert (~solution.success).sum() <= (dtype == np.float32)
    assert_conditions(*jax.tree.map(lambda x: x[solution.success], (data, solution)), dtype)


def assert_conditions(data, solution, dtype):
    M, q, A, a, B, b, z, y, x = (
        each.astype(float) for each in (*data, solution.z, *solution.multipliers)
    )
    margin = 200 * np.finfo(dtype).eps
    rows, forces = np.matvec(A, z) + a, [np.matvec(M, z), q, np.vecmat(y, A), np.vecmat(x, B)]
    sizes = np.matvec(abs(M), abs(z)) + abs(q) + np.vecmat(y, abs(A)) + np.vecmat(abs(x), abs(B))
    assert (y >= 0).all()
    assert np.where(y > 0, abs(rows), rows).max() < margin
    assert abs(np.matvec(B, z) + b).max() < margin
    assert (abs(sum(forces)) <= margin * sizes).all()


@single_precision
def test_a_larger_symmetric_program_and_its_gradient(rng, dtype):
    n = 28
    root, z = rng.standard_normal((n, n)), rng.standard_normal(n)
    M, A = root @ root.T / n + 0.1 * np.eye(n), rng.standard_normal((4 * n, n))
    active = np.arange(4 * n) < n - 5
    q, a = -M @ z - A.T @ active, -A @ z - ~active

    def total(q):
        found = jaxcp.solve(AffineVI(*(x.astype(dtype) for x in (M, q, A, a)))).z
        return found.sum(), found

    gradient, found = jax.grad(total, has_aux=True)(q.astype(dtype))
    system = np.block([[M, A[active].T], [A[active], np.zeros((n - 5, n - 5))]])
    np.testing.assert_allclose(found, z, atol=2e-5)
    np.testing.assert_allclose(gradient, -np.linalg.inv(system)[:n, :n].sum(axis=0), atol=2e-5)


def padded(M, q, A, a, B=(), b=()):
    """In the shapes of the search below, so that they share its code."""
    n, data = degenerate.N, [np.array(x, float) for x in (M, q, A, a, B, b)]
    shapes = (n, n), (n,), (degenerate.ROWS, n), (degenerate.ROWS,), (1, n), (1,)
    blank = [np.eye(n), *map(np.zeros, shapes[1:])]
    blank[3] -= 1
    for whole, part in zip(blank, data, strict=True):
        if part.size:
            whole[tuple(map(slice, part.shape))] = part
    return tuple(blank)


KNOWN = [
    # |v| <= 1, through a second unknown that touches v without pushing it.
    (padded(np.diag([1, 0]), [0, 0], [[1, -1], [-1, -1], [0, 1]], [0, 0, -1]), [0, 0], [1, 0]),
    # The third row alone can carry the force, but the other two hold z as well.
    (padded(np.eye(2), [1, 1], [[-1, 0], [0, -1], [-1, -1]], [0, 0, 0]), [0, 0], [0, 0]),
    # An equation as two inequalities.
    (padded(np.eye(2), [0, 0], [[1, 0], [-1, 0]], [0, 0]), [0, 0], [0, 1]),
    # An inequality that nearly repeats an equation.
    (padded(np.eye(2), [0, 0], [[1, 1 + 1e-6]], [1e-6 - 1], [[1, 1]], [-1]), [2, -1], [0, 0]),
]


@pytest.mark.parametrize("statement", degenerate.STATEMENTS)
def test_degenerate_and_nearly_dependent_constraints(rng, statement):
    known = [(data, np.pad(f, (0, 1)), -np.diag([*slopes, 1.0])) for data, f, slopes in KNOWN]
    drawn = [degenerate.touching(rng) for _ in range(40)]
    drawn += [
        degenerate.nearly_dependent(rng, angle) for angle in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7) * 4
    ]
    data, values, slopes = zip(*known, *drawn, strict=True)
    found_slopes, (found, status) = jax.vmap(degenerate.response(statement))(*stacked(data))
    assert (status == Status.SOLVED).all()
    # The tolerance allows an error of its own size over the angle.
    allowed = [1e-4] * (len(known) + 40) + [1e-4, 1e-4, 1e-4, 1e-3, 1e-2] * 4
    if statement is degenerate.as_box:
        allowed[len(known) - 1] = 1e-3
    np.testing.assert_array_less(abs(found - np.array(values)).max(axis=1), allowed)
    np.testing.assert_allclose(found_slopes, slopes, atol=1e-3)


def test_degenerate_constraints_in_the_conditions_of_an_lcp():
    data, _, slopes = zip(*KNOWN[:3], strict=True)
    found, (_, status) = jax.vmap(degenerate.response(degenerate.as_box))(*stacked(data))
    assert (status == Status.SOLVED).all()
    np.testing.assert_allclose(found, [-np.diag([*each, 1.0]) for each in slopes], atol=1e-12)


def joined(blocks):
    return scipy.sparse.block_diag(list(map(scipy.sparse.coo_array, blocks)), "csr")


def test_degenerate_and_nearly_dependent_constraints_in_a_sparse_program(rng):
    drawn = [degenerate.touching(rng) for _ in range(130)]
    drawn += [degenerate.nearly_dependent(rng, angle) for angle in (1e-3, 1e-5, 1e-6) * 4]
    data, values, slopes = zip(*drawn, strict=True)
    M, q, A, a, B, b = (joined(x) if x.ndim == 3 else x.ravel() for x in stacked(data))
    push = rng.standard_normal(len(q))
    z, moved = jax.jvp(lambda q: jaxcp.solve(AffineVI(M, q, A, a, B, b)).z, (q,), (M @ push,))
    np.testing.assert_allclose(M @ np.asarray(z), np.ravel(values), atol=1e-6)
    expected = joined(slopes) @ push
    np.testing.assert_allclose(M @ np.asarray(moved), expected, atol=1e-7)


def test_an_infinite_right_hand_side_is_no_constraint():
    def z(*data):
        solution = jaxcp.solve(AffineVI(*data))
        return solution.z[0], solution

    data = jnp.ones((1, 1)), -jnp.ones(1), jnp.ones((1, 1)), jnp.full(1, -jnp.inf)
    gradient, solution = jax.grad(z, (0, 1, 2, 3), has_aux=True)(*data)
    assert solution.success
    np.testing.assert_allclose([solution.z, solution.multipliers.inequality], [[1], [0]])
    np.testing.assert_allclose([each.item() for each in gradient], [-1, -1, 0, 0])
    assert z(*data[:3], -data[3])[1].status == Status.INVALID_INPUT


def test_leading_axes_broadcast(rng):
    M, _, A, a, B, b = program(rng, "definite")
    q, a = rng.standard_normal((2, 1, SIZE)), a - rng.random((3, ROWS))
    solution = jaxcp.solve(AffineVI(M[None], q, A, a, B, b), jaxcp.DualActiveSet())
    assert solution.success.shape == (2, 3)
    assert solution.success.all()
    assert_conditions((M, q, A, a, B, b), solution, np.float64)
    with pytest.raises(ValueError, match=r"a has shape \(3, 18\).*broadcast with \(2,\)"):
        AffineVI(M, q[:, 0], A, a)


@pytest.mark.slow
def test_a_healthy_problem_passes_the_search_for_nans():
    def first(q):
        return jaxcp.solve(AffineVI(np.eye(2), q, [[1, 1], [0, 0]], [-1, -np.inf])).z[0]

    with jax.debug_nans(True), jax.disable_jit(), jax.numpy_dtype_promotion("standard"):
        value, gradient = jax.value_and_grad(first)(jnp.array([-2.0, -1.0]))
    np.testing.assert_allclose([value, *gradient], [1, -0.5, 0.5])


@single_precision
def test_a_stiff_slack(dtype):
    """The first row needs the slack, whatever it costs, once the second has stopped z."""
    penalties = np.array([1e3, 1e7, 1e8, 1e9], dtype)
    M = np.array([np.diag([1, penalty]) for penalty in penalties], dtype)
    problem = AffineVI(M, [0, 0], [[5, -1], [-1, 0]], [50, -1])
    solution = jaxcp.solve(problem, jaxcp.DualActiveSet())
    assert solution.success.all()
    np.testing.assert_allclose(solution.z, [[-1, 45]] * 4, rtol=1e-6)
    np.testing.assert_allclose(solution.multipliers.inequality[:, 0], 45 * penalties, rtol=1e-6)


@pytest.mark.slow
@single_precision
def test_what_float32_cannot_resolve_is_redone_in_float64(dtype):
    problem = AffineVI(np.diag([1, 1e15]).astype(dtype), [0, 0], [[5, -1], [-1, 0]], [50, -1])
    assert not jaxcp.solve(problem, jaxcp.DualActiveSet()).success
    solution = jax.jit(jaxcp.solve)(problem)
    assert solution.success
    assert solution.z.dtype == dtype
    np.testing.assert_allclose(solution.z, [-1, 45], rtol=1e-6)


def tall(rng, count=5000):
    """Half-planes that touch the unit circle."""
    angles = rng.uniform(0, 2 * np.pi, count)
    return np.column_stack([np.cos(angles), np.sin(angles)]), -np.ones(count)


@pytest.mark.slow
def test_the_later_stages_of_a_tall_problem(rng):
    (A, a), M, q = tall(rng), np.array([[-1.0, 3], [-3, -1]]), np.array([4.0, 1])
    solution = jaxcp.solve(AffineVI(M, q, A, a))
    assert solution.success
    assert_conditions((M, q, A, a, np.zeros((1, 2)), np.zeros(1)), with_equation(solution), float)

    failure = jaxcp.solve(AffineVI(np.eye(2), q, A, np.r_[2, a[1:]]))
    assert failure.status == Status.INFEASIBLE
    direction, weights = np.split(np.asarray(failure.certificate), [2])
    np.testing.assert_allclose([direction, weights @ A], 0, atol=1e-12)
    assert weights.min() >= 0 < weights @ np.r_[2, a[1:]]

    open_ended = np.abs(A) * [-1, 1]
    failure = jaxcp.solve(AffineVI(0 * M, [-1, 0], open_ended, a))
    assert failure.status == Status.INFEASIBLE
    assert (open_ended @ failure.certificate[:2]).max() <= 1e-12 < failure.certificate[0]


def with_equation(solution):
    return solution._replace(multipliers=solution.multipliers._replace(equality=np.zeros(1)))


@pytest.mark.parametrize("kind", ["definite", "linear", "redundant"])
def test_a_start_gives_its_active_set_and_a_bad_one_does_no_harm(rng, kind):
    M, q, *constraints = data = stacked([program(rng, kind) for _ in range(30)])
    cold = solve_each(AffineVI, data)
    near, bad = (
        solve_each(AffineVI, data, z0=solve_each(AffineVI, (M, other, *constraints)).z)
        for other in (q + 1e-3 * rng.standard_normal(q.shape), -q)
    )
    np.testing.assert_allclose([near.z, bad.z], [cold.z] * 2, atol=1e-12)
    assert near.steps.sum() < cold.steps.sum() / 4
    assert bad.steps.sum() < 1.3 * cold.steps.sum()
