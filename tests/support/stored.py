"""What a release stored in tests/data. Those files must never be written anew."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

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


def chain(z, q):
    return 4 * z + z**3 - jnp.roll(z, 1) - jnp.roll(z, 150) + q


def ring(*shifts, size=450):
    """The pattern of a sum of cyclic shifts."""
    return sum(sp.csr_array(np.roll(np.eye(size), k, axis=0)) for k in shifts)


def large_problems():
    """One for each way in which a large matrix is held."""
    eye, ones, none = sp.eye_array(450, format="csr"), np.ones(450), np.zeros(450)
    matrix, line = 4 * eye - ring(1, 150), 4 * eye - sp.eye_array(450, k=1)
    saddle = sp.block_array(
        [[ring(0, size=225) * 2, -ring(7, size=225).T], [ring(7, size=225), None]]
    )
    return {
        "band": jaxcp.LCP(line, -ones),
        "factored": jaxcp.LCP(saddle, -ones),
        "traced": jax.jit(jaxcp.LCP)(BCOO.from_scipy_sparse(line), -ones),
        "large variational": jaxcp.AffineVI(matrix, -ones, eye, -ones / 4),
        "large cone": jaxcp.ConeLCP(eye, none, matrix, -ones, eye),
        "large extended": jaxcp.ExtendedLCP(eye, none, matrix, -ones),
        "large horizontal": jaxcp.HorizontalLCP(matrix, eye, ones),
        "mixed pieces": jaxcp.ExtendedHorizontalLCP(np.eye(450), [line], -ones),
    }


GOODS = pd.Index(["wheat", "maize"], dtype=object)


def later_problems():
    """What release 3294223 added."""
    wanted, table = pd.Series(Q, GOODS), pd.DataFrame(M, GOODS, GOODS)
    return {
        "pattern": jaxcp.MCP(chain, np.zeros(450), args=(-np.ones(450),), sparsity=ring(0, 1, 150)),
        "labelled": jaxcp.LCP(table, wanted),
        "labelled mcp": jaxcp.MCP(cubic, upper=pd.Series(9.0, GOODS), args=(wanted,)),
        "common": jaxcp.StochasticLCP(M, [Q, Q + np.array([0, 1])]).common_solution(),
    }


def builders():
    models = jaxcp.models
    return {
        "market": models.Market(demand=[4.0, 2.0], demand_slope=M, cap=1.0),
        "obstacle": models.Obstacle(shape=2, load=-1.0, lower=-0.1),
        "refinery": models.Refinery(costs=[2.0, 3.0], yields=M, demands=[4.0, 5.0], capacity=9.0),
        "supply chain": models.SupplyChain(
            shipping_cost=[[1.0]], delivery_cost=[[1.0]], demand=9.0, demand_slope=1.0
        ),
    }


def market(demand):
    return jaxcp.LCP(jnp.asarray(M), jnp.asarray(Q) * demand)


DEMANDS = np.linspace(-1.0, 2.0, 22)
SWEEP_OPTIONS = {"solver": jaxcp.Lemke(restarts=3), "chunk_size": 4}


def pieces(demand):
    return jaxcp.ExtendedHorizontalLCP(EYE, [M, EYE], jnp.asarray(Q) * demand, [1.0])


SWEEPS = {
    "pieces": (pieces, {"chunk_size": 8}),
    "history": (market, {"chunk_size": 2, "history": True}),
    "path": (market, {"chunk_size": 8, "warm_start": True}),
}
