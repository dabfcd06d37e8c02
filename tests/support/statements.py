"""One LCP of order four as each problem class states it, and the way back to its z."""

import jax
import jax.numpy as jnp

import jaxcp

N = 4


def _linear(z, M, q):
    return M @ z + q


def _problem(name, M, q):
    eye, zeros = jnp.eye(N, dtype=q.dtype), jnp.zeros_like(q)
    return {
        "LCP": lambda: jaxcp.LCP(M, q),
        "MCP": lambda: jaxcp.MCP(_linear, args=(M, q)),
        "AffineVI": lambda: jaxcp.AffineVI(M, q, -eye, zeros),
        "ConeLCP": lambda: jaxcp.ConeLCP(eye, zeros, M, q, eye),
        "ExtendedLCP": lambda: jaxcp.ExtendedLCP(eye, zeros, M, q, -eye - 1, zeros - 1),
        "HorizontalLCP": lambda: jaxcp.HorizontalLCP(M, eye, -q),
        "ExtendedHorizontalLCP": lambda: jaxcp.ExtendedHorizontalLCP(eye, [M], q),
        "StochasticLCP": lambda: jaxcp.StochasticLCP(M, jnp.stack([q, q])),
    }[name]()


NAMES = [
    "LCP",
    "MCP",
    "AffineVI",
    "ConeLCP",
    "ExtendedLCP",
    "HorizontalLCP",
    "ExtendedHorizontalLCP",
    "StochasticLCP",
]


def solve_as(name, Ms, qs):
    """The z and the status of each instance."""

    def one(M, q):
        start = jnp.ones_like(q) if name == "MCP" else None
        solution = jaxcp.solve(_problem(name, M, q), z0=start)
        return getattr(solution.z, "x", solution.z).reshape(N), solution.status

    return jax.vmap(one)(Ms, qs)
