"""What a release stored in tests/data. Those files must never be written anew."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxcp

M, Q = np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([-4.0, 1.0])
EYE, ZERO = np.eye(2), np.zeros(2)


def cubic(z, q):
    return z**3 + q


def sample(key):
    return M, Q + 0.1 * jax.random.normal(key, (2,))


def problems():
    scenarios = jaxcp.StochasticLCP(M, [Q, Q + np.array([0, 1])], [0.25, 0.75])
    band = sp.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(450, 450)).tolil()
    band[0, 200] = band[200, 0] = 0.5
    identity = sp.eye_array(450)
    return {
        "lcp": jaxcp.LCP(M, Q),
        "bounded": jaxcp.LCP(M, Q, -1.0, [1.0, 5.0]),
        "sparse": jaxcp.LCP(band, -np.ones(450)),
        "mcp": jaxcp.MCP(cubic, upper=np.full(2, 9.0), args=(Q,)),
        "variational": jaxcp.AffineVI(M, Q, -EYE, ZERO),
        "cone": jaxcp.ConeLCP(EYE, ZERO, M, Q, EYE),
        "extended": jaxcp.ExtendedLCP(EYE, ZERO, M, Q, [[1, 1]], [-9]),
        "horizontal": jaxcp.HorizontalLCP(M, EYE, -Q),
        "pieces": jaxcp.ExtendedHorizontalLCP(EYE, [M, EYE], Q, [1.0]),
        "sparse pieces": jaxcp.ExtendedHorizontalLCP(identity, [band], -np.ones(450)),
        "scenarios": scenarios,
        "residual": scenarios.expected_residual(),
        "smooth residual": scenarios.expected_residual(jaxcp.fischer_burmeister),
        "sampled": jaxcp.SampledResidual(sample, jax.random.key(0), 16),
        "infeasible": jaxcp.LCP(-EYE, [-1.0, -1.0]),
    }


def market(demand):
    return jaxcp.LCP(jnp.asarray(M), jnp.asarray(Q) * demand)


DEMANDS = np.linspace(-1.0, 2.0, 22)
SWEEP_OPTIONS = {"solver": jaxcp.Lemke(restarts=3), "chunk_size": 4}
