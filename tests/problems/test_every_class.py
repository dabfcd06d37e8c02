"""What every class promises, on one batch of LCPs that each of them can state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import fsolve

import jaxcp
from jaxcp import Status

I2, ZEROS, SMOOTHING = np.eye(2), np.zeros(2), 0.05
CASES = [
    ([[2, 1], [-1, 2]], [-1, 3], [0.5, 0]),
    (I2, [0, -1], [0, 1]),  # degenerate
    ([[1, 1], [1, 1]], [-1, -2], [0, 2]),  # singular
    ([[1, -1], [-1, 1]], [-1, -1], ZEROS),  # infeasible
    (I2, [np.nan, 1], ZEROS),
]
Ms, qs, ANSWERS = (np.array(each, float) for each in zip(*CASES, strict=True))


def overdetermined(M, q):
    rows = np.array([[1.0, 0], [0, 1], [1, 1]])
    return jaxcp.HorizontalLCP(rows @ M, rows, -rows @ q)


def underdetermined(M, q):
    wide = np.eye(2, 3)
    return jaxcp.ExtendedLCP(wide, ZEROS, M @ wide, q, [[1, 0, 0], [0, 1, 0]], [-9, -np.inf])


def switched_off(M, q):
    return jaxcp.AffineVI(M, q, [[-1, 0], [0, -1], [1, 1]], [0, 0, -np.inf])


def linear(z, M, q):
    return M @ z + q


STATEMENTS = {
    "LCP": (jaxcp.LCP, lambda z: z),
    "MCP": (lambda M, q: jaxcp.MCP(linear, args=(M, q)), lambda z: z),
    "AffineVI": (switched_off, lambda z: z),
    "ConeLCP": (lambda M, q: jaxcp.ConeLCP(I2, ZEROS, M, q, I2), lambda z: z),
    "ExtendedLCP": (
        lambda M, q: jaxcp.ExtendedLCP(I2, ZEROS, M, q, I2, [-9, -np.inf]),
        lambda z: z,
    ),
    "HorizontalLCP": (lambda M, q: jaxcp.HorizontalLCP(M, I2, -q), lambda z: z.x),
    "ExtendedHorizontalLCP": (
        lambda M, q: jaxcp.ExtendedHorizontalLCP(I2, [M, I2], q, [np.inf]),
        lambda z: z.x[..., 0, :],
    ),
    "StochasticLCP": (lambda M, q: jaxcp.StochasticLCP(M, jnp.stack([q, q])), lambda z: z),
    "overdetermined": (overdetermined, lambda z: z.x),
    "underdetermined": (underdetermined, lambda z: z[..., :2]),
}
WITHOUT_SOLUTION = {"MCP": set(Status) - {Status.SOLVED}, "StochasticLCP": {Status.STATIONARY}}


def central_slope(M, q):
    """dz/dq where `z * (Mz + q)` is the smoothing."""
    z = np.exp(fsolve(lambda u: M @ np.exp(u) + q - SMOOTHING / np.exp(u), ZEROS, xtol=1e-13))
    return -np.linalg.inv(M + np.diag(SMOOTHING / z**2))


@pytest.mark.parametrize("name", STATEMENTS)
def test_statuses_smoothing_and_warm_starts(name):
    state, read = STATEMENTS[name]
    start = ZEROS if name == "MCP" else None

    def solve(qs, z0=None, **options):
        def one(M, q, z0):
            return jaxcp.solve(state(M, q), z0=start if z0 is None else z0, **options)

        return jax.vmap(one)(Ms, qs, z0)

    def moved(qs):
        solution = solve(qs, grad_smoothing=SMOOTHING)
        return read(solution.z), solution

    push = np.array([1.0, -2.0])
    z, slope, cold = jax.jvp(moved, (qs,), (np.tile(push, (len(qs), 1)),), has_aux=True)
    assert cold.success[:3].all()
    assert int(cold.status[3]) in WITHOUT_SOLUTION.get(name, {Status.INFEASIBLE})
    assert cold.status[4] == Status.INVALID_INPUT
    if name not in WITHOUT_SOLUTION:
        assert list(cold.certificate.any(axis=1)) == [False, False, False, True, False]
        np.testing.assert_array_equal(slope[3:], 0)
    np.testing.assert_allclose(z[:3], ANSWERS[:3], atol=1e-9)
    expected = [central_slope(M, q) @ push for M, q in zip(Ms[:3], qs, strict=False)]
    np.testing.assert_allclose(slope[:3], expected, atol=1e-6)

    solvable = qs.copy()
    solvable[3:] = 1
    kept, near = (solve(solvable * factor, cold.z) for factor in (1, 1.01))
    np.testing.assert_array_equal(read(kept.z)[:2], z[:2])
    assert (kept.steps[:2] <= int(name == "MCP")).all()
    assert near.success.all()
    np.testing.assert_allclose(read(near.z)[:3], 1.01 * ANSWERS[:3], atol=1e-9)
    assert (near.steps[:2] <= cold.steps[:2] + 1).all()
