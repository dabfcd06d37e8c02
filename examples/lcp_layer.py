"""Train a network with an LCP layer, beside the same network without it.

The task is to predict what eight competing firms produce from six indicators of their costs. The
data come from a market equilibrium in which firms shut down or run at capacity, so a layer that
solves for an equilibrium has the right shape. Everything runs in float32.

Each batch is divided among the devices. JAX_NUM_CPU_DEVICES=2 makes two of a CPU.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxcp

INDICATORS, HIDDEN, FIRMS = 6, 32, 8
EPOCHS, BATCH, TRAINING, HELD_OUT = 200, 48, 480, 2000
SPLIT = NamedSharding(Mesh(jax.devices(), "batch"), PartitionSpec("batch"))


def make_data(rng):
    """Outputs, as shares of capacity, of firms whose products are close substitutes."""
    styles = rng.standard_normal((FIRMS, 3))
    M = 0.3 * np.eye(FIRMS) + 0.3 + styles @ styles.T / 3
    indicators = rng.standard_normal((TRAINING + HELD_OUT, INDICATORS))
    costs = indicators @ rng.standard_normal((INDICATORS, FIRMS)) / 4
    q = costs - M @ np.full(FIRMS, 0.5)
    market = jaxcp.solve(jaxcp.LCP(M.astype(np.float32), q.astype(np.float32), upper=1.0))
    market.raise_for_status()
    return indicators.astype(np.float32), np.asarray(market.z)


def initial_weights(rng):
    weights = {
        "hidden": rng.standard_normal((INDICATORS, HIDDEN)) / INDICATORS**0.5 / 2,
        "hidden_bias": np.zeros(HIDDEN),
        "output": rng.standard_normal((HIDDEN, FIRMS)) / HIDDEN,
        "output_bias": np.full(FIRMS, 0.5),
        "coupling": np.eye(FIRMS),
    }
    return jax.tree.map(jnp.float32, weights)


def features(weights, x):
    hidden = jnp.tanh(x @ weights["hidden"] + weights["hidden_bias"])
    return hidden @ weights["output"] + weights["output_bias"]


def with_layer(weights, x):
    M = jaxcp.monotone_matrix(weights["coupling"])
    # This method suits a small definite M, and naming it saves compiling the fallbacks.
    problem = jaxcp.LCP(M, -features(weights, x), upper=1.0)
    return jaxcp.solve(problem, jaxcp.PrincipalPivoting()).z


def without_layer(weights, x):
    """Clipping is what the layer would do if M were the identity."""
    return jnp.clip(features(weights, x), 0, 1)


def train(network, weights, x, y, rng):
    """The trained weights' predictions for the held-out data, and their error after each epoch."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, EPOCHS * TRAINING // BATCH))

    def loss(weights, rows):
        rows = jax.lax.with_sharding_constraint(rows, SPLIT)
        return jnp.mean((network(weights, x[rows]) - y[rows]) ** 2)

    def step(state, rows):
        weights, memory = state
        updates, memory = optimiser.update(jax.grad(loss)(weights, rows), memory)
        return (optax.apply_updates(weights, updates), memory), None

    epoch = jax.jit(lambda state, batches: jax.lax.scan(step, state, batches)[0])
    predict = jax.jit(network)
    state, errors = (weights, optimiser.init(weights)), []
    for _ in range(EPOCHS):
        state = epoch(state, rng.permutation(TRAINING).reshape(-1, BATCH))
        predicted = predict(state[0], x[TRAINING:])
        errors.append(jnp.sqrt(jnp.mean((predicted - y[TRAINING:]) ** 2)))
    return predicted, np.array(errors)


rng = np.random.default_rng(0)
x, y = map(jnp.asarray, make_data(rng))
weights = initial_weights(rng)
print(
    f"In the data, {np.mean(y == 0):.0%} of firms are shut and {np.mean(y == 1):.0%} at capacity."
)
print(f"Error in output on {HELD_OUT} held-out markets (root mean square, share of capacity):")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for name, network in ("without the layer", without_layer), ("with the LCP layer", with_layer):
    predicted, errors = train(network, weights, x, y, np.random.default_rng(1))
    print(f"  {name:20}{errors[-1]:.2%}")
    left.plot(np.arange(1, EPOCHS + 1), 100 * errors, label=name)
    right.plot(y[TRAINING:][:150].ravel(), predicted[:150].ravel(), ".", markersize=3, label=name)

left.set(xlabel="epoch", ylabel="held-out error (% of capacity)", title="Training", ylim=0)
left.legend()
right.set(xlabel="true output (share of capacity)", ylabel="predicted output")
right.set_title("150 held-out markets")
right.legend(markerscale=3)
figure.savefig("lcp_layer.png", dpi=120)
print("Saved lcp_layer.png")
