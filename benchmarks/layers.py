"""A layer of each problem class and of qpax. `LAYERS[name](n)` gives it and its data's shapes."""

import jax
import peers

import jaxcp


def of(build, *shapes, **options):
    return lambda *data: jax.tree.leaves(jaxcp.solve(build(*data), **options).z)[0], shapes


def cubic(M, q):
    return jaxcp.MCP(lambda z: M @ z + z**3 + q)


def quartic(P, q):
    return jaxcp.Minimize(lambda z: z @ (P @ z / 2 + z**3 / 4 + q), lower=0)


def quartic_game(M, q):
    def costs(z):
        return z["players"] * (M @ z["players"] + z["players"] ** 3 / 4 + q)

    return jaxcp.Game({"players": jaxcp.Minimize(costs, lower=0)})


def contact_shapes(n):
    """The fewest contacts in three dimensions that have n rows."""
    count = -(-n // 3)
    return (3 * count, 3 * count), (3 * count,), (count,)


def program_shapes(n):
    """n inequalities and n / 4 equations."""
    return (n, n), (n,), (n, n), (n,), (n // 4, n), (n // 4,)


CLASSES = {
    "LCP": lambda n: of(jaxcp.LCP, (n, n), (n,)),
    "MCP": lambda n: of(cubic, (n, n), (n,), z0=[1.0] * n),
    "AffineVI": lambda n: of(jaxcp.AffineVI, *program_shapes(n)),
    "QP": lambda n: of(jaxcp.QP, *program_shapes(n)),
    "Minimize": lambda n: of(quartic, (n, n), (n,), z0=[1.0] * n),
    "Game": lambda n: of(quartic_game, (n, n), (n,), z0={"players": [1.0] * n}),
    "FrictionalContact": lambda n: of(jaxcp.FrictionalContact, *contact_shapes(n)),
    "StochasticLCP": lambda n: of(jaxcp.StochasticLCP, (8, n, n), (8, n)),
    "HorizontalLCP": lambda n: of(jaxcp.HorizontalLCP, (n, n), (n, n), (n,)),
    "ExtendedLCP": lambda n: of(jaxcp.ExtendedLCP, *[(n, n), (n,)] * 2, (2, n), (2,)),
    "ConeLCP": lambda n: of(jaxcp.ConeLCP, *[(n, n), (n,)] * 2, (n // 2, n)),
    "ExtendedHorizontalLCP": lambda n: of(
        jaxcp.ExtendedHorizontalLCP, (n, n), (2, n, n), (n,), (1, n)
    ),
}
LAYERS = CLASSES | {"qpax": lambda n: (peers.qpax_layer(), ((n, n), (n,)))}


def gradient(layer):
    """Of a loss over a batch, in all the data."""
    return jax.grad(lambda data: (jax.vmap(layer)(*data) ** 2).sum())
