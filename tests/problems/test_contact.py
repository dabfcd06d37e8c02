"""`FrictionalContact`, against closed forms, planted solutions and finite differences."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from contacts import delassus, error, planted, tower
from jax.experimental.sparse import BCOO

import jaxcp
from jaxcp import FrictionalContact, Status
from jaxcp._methods.newton.contact import ContactNewton

I3, FALL = np.eye(3), np.array([0, 0, -0.1, 0, 0, 0])
BOX, INVERSE_MASS = tower([2.0])
BOX_W = delassus(BOX, INVERSE_MASS).toarray()


@jax.jit
def solve_all(W, q, mu, z0):
    return jaxcp.solve(FrictionalContact(W, q, mu), z0=z0)


def solve_cases(cases, dtype=float, z0=None):
    """Problems of four contacts, in a batch of one size so that tests share the program."""
    W, q, mu = (
        np.resize(np.array(x, dtype), (32, *np.shape(x[0]))) for x in zip(*cases, strict=True)
    )
    start = np.zeros_like(q) if z0 is None else np.resize(np.array(z0, dtype), q.shape)
    return jax.tree.map(lambda x: np.asarray(x)[: len(cases)], solve_all(W, q, mu, start))


@jax.jit
def with_jacobians(W, q, mu):
    def answer(*data):
        solution = jaxcp.solve(FrictionalContact(*data))
        return jnp.stack([solution.z, solution.f]), solution

    return jax.jacrev(answer, (0, 1, 2), has_aux=True)(W, q, mu)


def four_contacts(q, mu):
    return np.eye(12), np.ravel(q).astype(float), np.array(mu, float)


def test_contacts_open_stick_and_slide(dtype):
    q = [[-1, 3, 4], [-1, 0.3, 0.1], [2, 3, 4], [-1, 3, 4]]
    solution = solve_cases([four_contacts(q, [0.5, 0.5, 0.5, 0])], dtype)
    expected = [[0, 2.7, 3.6], [0, 0, 0], [2, 3, 4], [0, 3, 4]]
    assert solution.success.all()
    assert solution.z.dtype == dtype
    np.testing.assert_allclose(solution.f[0], np.ravel(expected), atol=30 * np.finfo(dtype).eps)


def test_a_box_slows_alike_in_every_direction_and_in_any_units(dtype):
    angles, units = np.linspace(0, 6, 16), 10.0 ** np.linspace(-12, 12, 16)
    throws = [np.r_[np.cos(a), np.sin(a), 0, 0, 0, 0] for a in angles]
    cases = [(u * BOX_W, BOX @ (v + FALL), [0.4] * 4) for u, v in zip(units, throws, strict=True)]
    solution = solve_cases(cases, dtype)
    after = throws + FALL[None] + units[:, None] * (solution.z @ BOX) * INVERSE_MASS[None]
    assert solution.success.all()
    np.testing.assert_allclose(after, 0.96 * np.array(throws), atol=np.finfo(dtype).eps ** 0.7)


def test_redundant_contacts_with_slightly_different_gaps(rng, dtype):
    cases = []
    for size in 10.0 ** np.linspace(-7, 0, 32):
        q = BOX @ (FALL + 10 ** rng.uniform(-3, 0) * rng.standard_normal(6))
        q[::3] += size * rng.random(4)
        cases.append((BOX_W, q, rng.uniform(0, 1.2, 4) * (rng.random(4) > 0.2)))
    solution = solve_cases(cases, dtype)
    assert solution.success.all()
    worst = max(error(*case, z) for case, z in zip(cases, solution.z, strict=True))
    assert worst < (1e-9 if dtype == np.float64 else 2e-4)


def test_bad_values_and_jams_fail_alone(dtype):
    good = four_contacts([[-1, 3, 4]] * 4, [0.5] * 4)
    jam = np.eye(12)
    jam[0, 3] = jam[3, 0] = -1
    cases = [
        good,
        (*good[:2], [0.5, -0.1, 0.5, 0.5]),
        (good[0], np.full(12, np.nan), good[2]),
        (*good[:2], [0.5, np.inf, 0.5, 0.5]),
        (jam, *good[1:]),
        (jam, np.r_[-1e-3, 0, 0, -1e-3, 0, 0, good[1][6:]], good[2]),
    ]
    solution = solve_cases(cases, dtype)
    assert list(solution.status) == [
        Status.SOLVED,
        *[Status.INVALID_INPUT] * 3,
        *[Status.STALLED] * 2,
    ]
    assert np.isfinite(solution.z).all()


@pytest.mark.slow
def test_fewer_restarts_give_up_sooner():
    jam = FrictionalContact(np.kron([[1, -1], [-1, 1]], np.eye(2)), [-1.0, 0, -1, 0], [0.5, 0.5])
    once, twice = (jaxcp.solve(jam, ContactNewton(restarts)) for restarts in (0, 1))
    assert once.status == twice.status == Status.STALLED
    assert once.steps < twice.steps
    with pytest.raises(ValueError, match="restarts must be at least 0"):
        ContactNewton(restarts=-1)


def test_a_good_start_saves_steps_and_a_bad_one_does_no_harm(rng):
    W, q, mu, z = planted(rng, 4, 3, 24)
    starts = [0 * z, z * 1.001, z * np.nan, -z, np.abs(z) * 1e200, z]
    solution = solve_cases([(W, q, mu)] * 5 + [(W, 0 * q, mu)], z0=starts)
    assert solution.success.all()
    assert solution.steps[1] < solution.steps[0]
    np.testing.assert_allclose(solution.z, [z] * 5 + [0 * z], atol=1e-10)


def test_derivatives_match_differences_for_a_nonsymmetric_matrix(rng):
    W, q, mu, _ = planted(rng, 4, 3, 24)
    data = W + 0.01 * rng.standard_normal(W.shape), q, mu
    jacobians, _ = with_jacobians(*data)
    for k, jacobian in enumerate(jacobians):
        move = rng.standard_normal(data[k].shape)
        ends = solve_cases([[*data[:k], data[k] + h * move, *data[k + 1 :]] for h in (-1e-6, 1e-6)])
        expected = np.diff([ends.z, ends.f], axis=1)[:, 0] / 2e-6
        np.testing.assert_allclose(np.tensordot(jacobian, move, move.ndim), expected, atol=1e-6)


def test_derivatives_at_the_tip_at_the_edge_and_without_friction():
    q = [[-1, 3, 4], [0, 0, 0], [-1, 0.3, 0.4], [-1, 3, 4]]
    (in_W, in_q, in_mu), _ = with_jacobians(*four_contacts(q, [0.5, 0.5, 0.5, 0]))
    assert np.isfinite(in_W).all()
    np.testing.assert_allclose(in_mu[1, :3, 0], [0, -0.6, -0.8], atol=1e-12)
    np.testing.assert_allclose(in_mu[1, 9:, 3], [0, -0.6, -0.8], atol=1e-12)
    np.testing.assert_allclose(in_q[0, 3:6, 3:6], 0 * I3, atol=1e-12)
    np.testing.assert_allclose(in_q[0, 6:9, 6:9], -I3, atol=1e-12)


def test_a_failed_instance_has_the_derivative_zero():
    jacobians, solution = with_jacobians(np.eye(12) * np.nan, -np.ones(12), np.full(4, np.nan))
    assert not solution.success
    assert all((each == 0).all() for each in jacobians)


def test_redundant_contacts_give_the_velocity_its_true_derivative(dtype):
    for speed, slowing in (1, -0.1), (0.01, 0):
        direction = np.array([0.6, 0.8, 0, 0, 0, 0])
        data = BOX_W, BOX @ (speed * direction + FALL), np.full(4, 0.4)
        (_, in_q, in_mu), _ = with_jacobians(*(x.astype(dtype) for x in data))
        np.testing.assert_allclose(in_mu[1].sum(axis=1), slowing * BOX @ direction, atol=1e-5)
        push = BOX @ direction
        np.testing.assert_allclose(np.asarray(in_q[1]) @ push, (speed == 1) * push, atol=1e-5)


@pytest.mark.slow
def test_the_associated_law_projects_on_a_cone_of_any_size():
    q = np.array([-1.0, 1, 2, 2, 4, -3, 1, 0, 0, 0])
    problem = FrictionalContact(np.eye(10), q, [0.5, 0.5], associated=True)
    z, slope = jax.jvp(
        lambda q: jaxcp.solve(problem._replace(q=q)).z, (q,), (np.eye(10)[0] + np.eye(10)[6],)
    )
    edge = np.r_[1, -0.1 * q[1:5]]
    np.testing.assert_allclose(z, np.r_[(1 + 0.5 * 5) / 1.25 * edge, -q[5:]], atol=1e-12)
    np.testing.assert_allclose(slope, np.r_[-edge / 1.25, 0, -1, 0, 0, 0], atol=1e-12)


def test_report_gives_the_state_of_each_contact():
    W, q, mu = four_contacts([[-1, 3, 4], [-1, 0.3, 0.1], [2, 3, 4], [-1, 3, 4]], [0.5] * 4)
    mus = np.stack([mu, mu * [1, -1, 1, 1]])
    problem, solution = FrictionalContact(W, q, mus), solve_cases([(W, q, each) for each in mus])
    listing = jaxcp.report(pickle.loads(pickle.dumps(problem)), solution, 0)
    contacts = listing.to_pandas("contact")
    assert list(contacts["state"]) == ["slides", "sticks", "open", "slides"]
    np.testing.assert_allclose(contacts["marginal"], [4.5, 0, 5, 4.5], atol=1e-12)
    assert "sticks" in str(listing)
    assert jaxcp.report(problem, solution).findings == ("mu[1] is negative.",)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((np.eye(7), np.ones(7), [0.5, 0.5]), "q has length 7 and mu has length 2"),
        ((np.eye(12), np.ones(12), 0.5), "2 or 3 rows"),
        ((I3, np.ones(4), 0.5), "q has shape"),
        ((np.ones((3, 2)), np.ones(3), 0.5), "W has shape"),
        ((I3, np.ones((2, 3)), np.ones((4, 1))), "mu has shape"),
    ],
)
def test_wrong_shapes_raise(data, message):
    with pytest.raises(ValueError, match=message):
        FrictionalContact(*data)


@pytest.mark.slow
def test_no_contacts():
    def total(q):
        solution = jaxcp.solve(FrictionalContact(np.zeros((0, 0)), q, np.zeros(0)))
        return solution.z.sum(), solution.success

    gradient, success = jax.grad(total, has_aux=True)(np.zeros(0))
    assert success
    assert gradient.shape == (0,)


@pytest.mark.slow
@pytest.mark.parametrize("associated", [False, True])
def test_second_derivatives_in_two_dimensions(associated):
    def normal_impulse(mu):
        W = np.array([[2, 0.5], [0.5, 1]])
        return jaxcp.solve(FrictionalContact(W, [-1.0, 3.0], mu, associated=associated)).z[0]

    def closed_form(mu):
        return (1 + 3 * mu) / (2 - mu + mu**2) if associated else 1 / (2 - mu / 2)

    found, expected = (jax.jit(jax.hessian(f))(0.4) for f in (normal_impulse, closed_form))
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
def test_smoothing_passes_a_gradient_through_open_and_sticking_contacts():
    W, q, mu = four_contacts(
        [[2, 3, 4], [1, 0.3, 0], [-1, 0.1, 0.2], [-1, 3, 4]], [0, 0.5, 0.5, 0.5]
    )

    @jax.jit
    def slopes(smoothing):
        def answer(q):
            z = jaxcp.solve(FrictionalContact(W, q, mu), grad_smoothing=smoothing).z
            return z, z

        return jax.jacrev(answer, has_aux=True)(q)

    (exact, z), (near, _), (smooth, same_z) = map(slopes, np.array([0, 1e-10, 0.05]))
    np.testing.assert_array_equal(z, same_z)
    np.testing.assert_allclose(exact, with_jacobians(W, q, mu)[0][1][0], atol=1e-12)
    np.testing.assert_allclose(near, exact, atol=1e-7)
    # Without friction the smoothed impulse is the positive root of z (z + q) = 0.05.
    np.testing.assert_allclose(smooth[0, 0], (2 / np.sqrt(4 + 0.2) - 1) / 2, rtol=1e-6)
    assert exact[3, 3] == 0
    assert smooth[3, 3] < -0.01
    assert exact[7, 7] == pytest.approx(-1)
    assert -0.95 < smooth[7, 7] < 0


@pytest.mark.slow
def test_a_heavy_box_rests_on_light_ones(rng):
    masses = np.array([1, 30, 1, 1e6])
    H, inverse = tower(masses)
    solution = jaxcp.solve(
        FrictionalContact(delassus(H, inverse), H @ np.tile(FALL, 4), [0.5] * 16)
    )
    assert solution.success
    loads = np.reshape(solution.z, (4, 4, 3))[..., 0].sum(axis=1)
    np.testing.assert_allclose(loads, 0.1 * np.cumsum(masses[::-1])[::-1], rtol=1e-6)


def towers(rng, count=12):
    """Towers of three boxes, each thrown as a whole, and the velocities that friction takes."""
    H, inverse = tower(rng.uniform(1, 3, 3))
    H, inverse = sp.block_diag([sp.coo_array(H)] * count, "csr"), np.tile(inverse, count)
    angles = np.repeat(rng.uniform(0, 6, count), 3)
    throws = np.pad(np.c_[np.cos(angles), np.sin(angles)], ((0, 0), (0, 4)))
    mu = np.tile(np.repeat([0.2, 0.6, 0.6], 4), count)
    return delassus(H, inverse), H @ (throws + FALL[None]).ravel(), mu, H @ throws.ravel()


@pytest.mark.slow
@pytest.mark.parametrize("way", ["scipy", "traced", "exported", "iterated"])
def test_sparse_towers_and_their_gradient(rng, way, monkeypatch):
    W, q, mu, slip = towers(rng)

    def loss(mu, matrix):
        solution = jaxcp.solve(FrictionalContact(W if matrix is None else matrix, q, mu))
        return solution.f @ slip, solution

    function = jax.jit(jax.grad(loss, has_aux=True))
    matrix = BCOO.from_scipy_sparse(W) if way == "traced" else None
    if way == "iterated":
        monkeypatch.setattr("jaxcp._linalg.block_rows._LARGEST_DENSE", 0)
        jax.clear_caches()
    if way in ("exported", "iterated"):
        function = jax.export.export(function)(mu, matrix).call
    gradient, solution = function(mu, matrix)
    assert solution.success
    np.testing.assert_allclose(solution.f, 0.98 * slip, atol=1e-9)
    np.testing.assert_allclose(gradient.sum(), -0.1 * slip @ slip, rtol=1e-6)


@pytest.mark.slow
def test_a_training_step_lowers_for_a_gpu_with_no_callback():
    def loss(q):
        return jaxcp.solve(FrictionalContact(BOX_W, q, [0.4] * 4), grad_smoothing=0.01).f.sum()

    exported = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda"])(np.ones((8, 12)))
    assert "xla_ffi_python" not in exported.mlir_module()


def test_spheres_that_touch_without_force_are_solved_in_float32(rng):
    # Two spheres on the floor, the first against a wall: (body, sign, lever, normal's axis).
    sides = [[(0, 1, [0, 0, -1], 2)], [(1, 1, [0, 0, -1], 2)], [(0, 1, [-1, 0, 0], 0)]]
    sides.append([(1, 1, [-1, 0, 0], 0), (0, -1, [1, 0, 0], 0)])
    H = np.zeros((4, 3, 2, 6))
    for k, each in enumerate(sides):
        for body, sign, lever, axis in each:
            rows = np.c_[I3, np.cross(lever, I3)]
            H[k, :, body] = sign * np.roll(rows, -axis, axis=0)
    H, cases = H.reshape(12, 12), []
    for size in 10.0 ** np.linspace(-14, -5, 32):
        inverse = np.outer(rng.uniform(0.1, 1, 2), [1, 1, 1, 2.5, 2.5, 2.5]).ravel()
        q = H @ (np.tile(FALL, 2) + size * rng.standard_normal(12))
        cases.append((H @ np.diag(inverse) @ H.T, q, np.full(4, 0.5)))
    with jax.enable_x64(False):
        solution = solve_cases(cases, np.float32)
    assert solution.success.all()
    assert max(error(*case, z) for case, z in zip(cases, solution.z, strict=True)) < 1e-4
