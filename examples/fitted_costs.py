"""Estimate four firms' costs from the outputs that they chose in markets of different sizes.

The firms compete in quantities, and their marginal costs rise with output. The outputs are
observed with noise. Adam fits the costs through the derivative of each market's equilibrium.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcp

TRUE_COSTS = {"unit": jnp.array([2.0, 3.0, 4.0, 6.0]), "slope": jnp.array([0.6, 0.3, 0.4, 0.2])}


def profits(z, costs, size):
    output = z["firms"]
    price = 20 * jnp.exp(-output.sum() / size)
    return (price - costs["unit"] - costs["slope"] * output / 2) * output


def equilibria(costs, sizes):
    def equilibrium(size):
        game = jaxcp.Game({"firms": jaxcp.Maximize(profits, lower=0)}, args=(costs, size))
        return jaxcp.solve(game, z0={"firms": jnp.ones(4)})

    return jax.vmap(equilibrium)(sizes)


def misfit(log_costs, sizes, observed):
    """Logarithms keep the costs positive."""
    solutions = equilibria(jax.tree.map(jnp.exp, log_costs), sizes)
    return jnp.mean((solutions.z["firms"] - observed) ** 2), solutions


misfit_and_slopes = jax.jit(jax.value_and_grad(misfit, has_aux=True))
rng = np.random.default_rng(0)
sizes = jnp.asarray(rng.uniform(2, 30, 100))
(_, truth), _ = misfit_and_slopes(jax.tree.map(jnp.log, TRUE_COSTS), sizes, jnp.zeros((100, 4)))
observed = truth.z["firms"] * rng.lognormal(0, 0.01, (100, 4))

log_costs = {"unit": jnp.log(3 * jnp.ones(4)), "slope": jnp.log(0.5 * jnp.ones(4))}
optimiser = optax.adam(0.05)
state, update = optimiser.init(log_costs), jax.jit(optimiser.update)
for step in range(601):
    (loss, solutions), slopes = misfit_and_slopes(log_costs, sizes, observed)
    solutions.raise_for_status()
    changes, state = update(slopes, state)
    log_costs = optax.apply_updates(log_costs, changes)
    if step % 200 == 0:
        print(f"step {step:3}: root mean square error of the outputs {loss**0.5:.3f}")

for name, costs in TRUE_COSTS.items():
    print(f"{name:5} true {costs}, fitted {np.exp(log_costs[name]).round(2)}")
