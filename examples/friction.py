"""Recover a friction coefficient from the track of a hoop that is thrown with backspin.

The hoop flies, lands, skids, and rolls back. Each time step is an LCP in the contact impulses
(Stewart and Trinkle's scheme), and gradient descent runs through the whole simulation.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxcp

jax.config.update("jax_enable_x64", True)

MASS, RADIUS, GRAVITY = 0.5, 0.3, 9.81
STEP, STEPS = 0.02, 125
# The coordinates are distance, height and anticlockwise angle.
INVERSE_MASS = jnp.diag(1 / jnp.array([MASS, MASS, MASS * RADIUS**2]))
START, THROW = jnp.array([0.0, 0.8, 0.0]), jnp.array([2.5, 1.0, 16.0])
# How the floor can push at the contact point: up, forwards and backwards.
DIRECTIONS = jnp.array([[0.0, 1.0, 0.0], [1.0, 0.0, RADIUS], [-1.0, 0.0, -RADIUS]])


def contact_problem(position, velocity, friction):
    """The unknowns are the three impulses and the speed of slipping."""
    slipping = jnp.array([[0.0], [1.0], [1.0]])
    cone = jnp.array([[friction, -1.0, -1.0, 0.0]])
    M = jnp.block([[DIRECTIONS @ INVERSE_MASS @ DIRECTIONS.T, slipping], [cone]])
    q = jnp.append(DIRECTIONS @ velocity, 0.0).at[0].add((position[1] - RADIUS) / STEP)
    return jaxcp.LCP(M, q)


def simulate(friction):
    def advance(state, _):
        position, velocity = state
        velocity = velocity.at[1].add(-GRAVITY * STEP)
        contact = jaxcp.solve(contact_problem(position, velocity, friction))
        velocity += INVERSE_MASS @ DIRECTIONS.T @ contact.z[:3]
        position += STEP * velocity
        return (position, velocity), (position[0], contact.success)

    return jax.lax.scan(advance, (START, THROW), length=STEPS)[1]


@jax.jit
def misfit_and_gradient(friction, observed):
    def misfit(friction):
        track, solved = simulate(friction)
        return jnp.mean((track - observed) ** 2), (track, solved)

    return jax.value_and_grad(misfit, has_aux=True)(friction)


TRUE_FRICTION, NOISE, DESCENT_STEPS = 0.18, 0.03, 60
(_, (track, _)), _ = misfit_and_gradient(np.float64(TRUE_FRICTION), np.zeros(STEPS))
observed = np.asarray(track) + NOISE * np.random.default_rng(0).standard_normal(STEPS)

optimiser = optax.adam(optax.cosine_decay_schedule(0.02, DESCENT_STEPS), b1=0.5)
friction = np.float64(0.5)
state = optimiser.init(friction)
estimates, tracks = [], []
for _ in range(DESCENT_STEPS):
    (error, (track, solved)), gradient = misfit_and_gradient(friction, observed)
    assert solved.all()
    estimates.append(friction)
    tracks.append(track)
    update, state = optimiser.update(gradient, state)
    friction = optax.apply_updates(friction, update)

print(f"Friction coefficient: guessed {estimates[0]:.3f}, recovered {friction:.3f}, ", end="")
print(f"true {TRUE_FRICTION:.3f}.")
print(f"The fitted track is {100 * error**0.5:.1f} cm from the measured one (root mean square),")
print(f"whose noise is {100 * NOISE:.0f} cm. The hoop turns back at {track.max():.2f} m.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
times = STEP * np.arange(1, STEPS + 1)
left.plot(times, observed, ".", color="grey", label="measured")
left.plot(times, tracks[0], "--", label=f"first guess, friction {estimates[0]:.2f}")
left.plot(times, tracks[-1], label=f"fitted, friction {friction:.2f}")
left.set(xlabel="time (s)", ylabel="distance from the thrower (m)", title="A hoop with backspin")
left.legend()
right.plot(estimates, label="estimate")
right.axhline(TRUE_FRICTION, color="grey", linestyle=":", label="true value")
right.set(xlabel="descent step", ylabel="friction coefficient", title="Gradient descent")
right.legend()
figure.savefig("friction.png", dpi=120)
print("Saved friction.png")
