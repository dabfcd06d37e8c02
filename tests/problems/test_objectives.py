"""`Minimize` and `Maximize`: published problems, points that are no optimum, and slips."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import central_difference
from scipy.optimize import brentq

import jaxcp
from jaxcp import Maximize, Minimize, Status


def hock_schittkowski_71(limits):
    return Minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        lower=1,
        upper=5,
        inequality=lambda x: {"product": limits[0] - x.prod()},
        equality=lambda x: {"sphere": x @ x - limits[1]},
    )


def hock_schittkowski_100(limits):
    def objective(x):
        a, b, c, d, e, f, g = x
        first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
        return first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g

    def inequality(x):
        a, b, c, d, e, f, g = x
        return [
            2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - limits[0],
            7 * a + 3 * b + 10 * c**2 + d - e - limits[1],
            23 * a + b**2 + 6 * f**2 - 8 * g - 196,
            4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
        ]

    return Minimize(objective, inequality=inequality)


@pytest.mark.parametrize(
    ("build", "limits", "start", "minimum", "minimiser"),
    [
        (hock_schittkowski_71, [25.0, 40], [1, 5, 5, 1], 17.0140173, [1, 4.743, 3.82115, 1.379408]),
        pytest.param(
            hock_schittkowski_100,
            [127.0, 282],
            [1, 2, 0, 4, 0, 1, 1],
            680.6300573,
            [2.330499, 1.951372, -0.4775414, 4.365726, -0.624487, 1.038131, 1.594227],
            marks=pytest.mark.slow,
        ),
    ],
    ids=["71", "100"],
)
def test_published_values_and_their_derivatives(build, limits, start, minimum, minimiser):
    def solve(limits):
        return jaxcp.solve(build(limits), z0=start)

    limits, direction = np.array(limits), np.array([1.0, -0.5])
    solution = solve(limits)
    assert solution.success
    np.testing.assert_allclose(build(limits).objective(solution.z), minimum, rtol=1e-8)
    np.testing.assert_allclose(solution.z, minimiser, rtol=1e-6)
    gradient = jax.grad(lambda x: solve(x).z.prod())(limits)
    expected = central_difference(lambda x: solve(x).z.prod(), limits, direction, 1e-3)
    np.testing.assert_allclose(gradient @ direction, expected, rtol=1e-5)


def test_a_multiplier_is_the_gain_from_relaxing_its_constraint():
    def solve(limits):
        problem = hock_schittkowski_71(limits)
        return problem, jaxcp.solve(problem, z0=[1, 5, 5, 1])

    def minimum(limits):
        problem, solution = solve(limits)
        return problem.objective(solution.z)

    limits = np.array([25.0, 40.0])
    problem, solution = solve(limits)
    listing, (inequality, equality) = jaxcp.report(problem, solution), solution.multipliers
    for name, relaxed in ("product", [-1.0, 0.0]), ("sphere", [0.0, 1.0]):
        gain = -central_difference(minimum, limits, np.array(relaxed), 1e-3)
        np.testing.assert_allclose((inequality | equality)[name], gain, rtol=1e-5)
        np.testing.assert_allclose(listing.to_pandas(name)["marginal"], gain, rtol=1e-5)


@pytest.mark.slow
def test_a_linear_objective_takes_its_curvature_from_the_constraints():
    """A chain of length 1.5 that hangs across a span of 1 is close to the catenary."""
    links = 100

    def stretch(joints):
        points = jnp.vstack([jnp.zeros(2), joints, jnp.array([1.0, 0])])
        return (jnp.diff(points, axis=0) ** 2).sum(axis=1) - (1.5 / links) ** 2

    chain = Minimize(lambda joints: joints[:, 1].sum(), inequality=stretch)
    straight = np.linspace([0, 0], [1, 0], links + 1)[1:-1]
    solution = jaxcp.solve(chain, z0=straight, max_steps=100)
    assert solution.success
    radius = brentq(lambda a: 2 * a * np.sinh(0.5 / a) - 1.5, 0.1, 1)
    sag = radius * (np.cosh(0.5 / radius) - 1)
    np.testing.assert_allclose(solution.z[:, 1].min(), -sag, rtol=1e-3)


def test_a_start_at_a_maximum_moves_off():
    solution = jaxcp.solve(Minimize(lambda x: (x**4 - x**2).sum()), z0=np.zeros(2))
    assert solution.success
    np.testing.assert_allclose(np.abs(solution.z), 0.5**0.5)


def test_a_saddle_with_no_minimum_is_stationary():
    problem = Maximize(lambda x: x[1] ** 2 - x[0] ** 2)
    solution = jaxcp.solve(problem, z0=[1.0, 0.0])
    assert solution.status == Status.STATIONARY
    np.testing.assert_allclose(np.abs(solution.certificate.direction), [0, 1], atol=1e-12)
    assert "could improve" in solution.explain()
    assert "z[1]" in jaxcp.report(problem, solution).findings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "status"),
    [
        (lambda x: (x**4).sum(), Status.SOLVED),
        (lambda x: (x[0] - x[1]) ** 2, Status.SOLVED),
        (lambda x: (x**3).sum(), Status.STATIONARY),
        (lambda x: x[0] ** 2 - x[1] ** 4, Status.STATIONARY),
        (lambda x: x[0] ** 2 * x[1], Status.STATIONARY),
        (lambda x: -(x[0] ** 2) * x[1], Status.STATIONARY),
    ],
)
def test_vanishing_curvature(objective, status):
    assert jaxcp.solve(Minimize(objective), z0=np.zeros(2)).status == status


@pytest.mark.slow
def test_a_slope_that_only_tends_to_zero_is_no_optimum():
    assert not jaxcp.solve(Maximize(lambda x: jnp.tanh(x).sum()), z0=np.ones(2)).success


@pytest.mark.slow
def test_a_sweep_in_float32_leaves_the_saddles_that_it_meets():
    """The highest point of `x'Sx` on the unit circle, from the lowest one of the first S."""

    def build(S):
        return Maximize(lambda x, S: x @ S @ x, equality=lambda x, S: x @ x - 1, args=(S,))

    with jax.enable_x64(False):
        matrices = np.array([[[1, 0], [0, 3]], [[4, 1], [1, 2]], [[np.nan, 0], [0, 1]]], np.float32)
        solutions = jaxcp.sweep(build, matrices, z0=[1, 0])
    assert solutions.z.dtype == np.float32
    assert solutions.status.tolist() == [Status.SOLVED, Status.SOLVED, Status.INVALID_INPUT]
    largest = np.linalg.eigvalsh(matrices[:2])[:, -1]
    np.testing.assert_allclose(solutions.multipliers.equality[:2], largest, rtol=1e-4)


def test_a_bound_may_be_a_scalar_or_leave_keys_out():
    def distance(z):
        return ((z["x"] - jnp.array([-1.0, 0.5, 3.0])) ** 2).sum() + (z["y"] + 2) ** 2

    # Two slack constraints give it the size of problem 71, whose compiled methods it shares.
    limits = {"inequality": lambda z: z["y"] - jnp.inf, "equality": lambda z: z["x"][1] - 0.5}
    problem = Minimize(distance, lower={"x": 0}, upper=2, **limits)
    solution = jaxcp.solve(problem, z0={"x": np.ones(3), "y": 1.0})
    np.testing.assert_allclose([*solution.z["x"], solution.z["y"]], [0, 0.5, 2, -2], atol=1e-9)
    np.testing.assert_allclose(solution.f["x"], [2, 0, -2], atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "start", "error", "message"),
    [
        ({}, None, ValueError, "needs z0"),
        ({"objective": jnp.square}, [1, 2], ValueError, r"objective has shape \(2,\)"),
        ({"objective": lambda z: z["yy"]}, {"y": 1}, ValueError, "'yy'. Did you mean 'y'"),
        ({"objective": 3.0}, [1, 2], TypeError, "objective must be a function"),
        ({"inequality": lambda x: x <= 1}, [1, 2], TypeError, "inequality is a comparison"),
        ({"equality": lambda x: [x[0] == 1]}, [1, 2], TypeError, "equality is a comparison"),
        ({"inequality": [jnp.sum]}, [1, 2], TypeError, "inequality must be one function"),
        ({"lower": jnp.sum}, [1, 2], TypeError, "lower must be a number"),
        ({"upper": [1, 2, 3]}, [1, 2], ValueError, r"upper has shape \(3,\)"),
        ({"args": 1.0}, [1, 2], TypeError, "args must be a tuple"),
    ],
)
def test_a_slip_is_named(arguments, start, error, message):
    with pytest.raises(error, match=message):
        jaxcp.solve(Minimize(**{"objective": jnp.sum} | arguments), z0=start)
