"""Throw boxes across a floor, and recover the friction coefficient from where they went.

Each time step is a `FrictionalContact` in the impulses at a box's four lower corners. The friction
cone is round, so a box slides equally far in every direction.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax.scipy.spatial.transform import Rotation

import jaxcp

GRAVITY, STEP, STEPS = 9.81, 0.01, 120
HALF = np.array([0.15, 0.1, 0.05], np.float32)  # half of each side, in metres; the mass is 1 kg
CORNERS = HALF * np.array([[1, 1, -1], [1, -1, -1], [-1, 1, -1], [-1, -1, -1]], np.float32)
INERTIA = (HALF @ HALF - HALF**2) / 3
SPEED, HEIGHT = 3.0, 0.2
ANGLES = jnp.linspace(0, 2 * jnp.pi, 14, endpoint=False)


def advance(state, friction):
    """The velocity has the centre's three components, then the spin about the box's own axes."""
    position, attitude, velocity, impulses = state
    spin = velocity[3:]
    velocity = velocity.at[2].add(-GRAVITY * STEP)
    velocity = velocity.at[3:].add(-STEP * jnp.cross(spin, INERTIA * spin) / INERTIA)

    def corner_velocities(velocity):
        world = velocity[:3] + attitude.apply(jnp.cross(velocity[3:], CORNERS))
        return jnp.roll(world, 1, axis=1).ravel()  # the normal component comes first

    H = jax.jacfwd(corner_velocities)(velocity)
    response = H.T / jnp.concatenate([jnp.ones(3), INERTIA])[:, None]
    gaps = position[2] + attitude.apply(CORNERS)[:, 2]
    q = (H @ velocity).at[::3].add(gaps / STEP)
    problem = jaxcp.FrictionalContact(H @ response, q, jnp.full(4, friction))
    contact = jaxcp.solve(problem, z0=impulses)

    velocity += response @ contact.z
    position += STEP * velocity[:3]
    attitude *= Rotation.from_quat(jnp.append(STEP * velocity[3:] / 2, 1))
    return (position, attitude, velocity, contact.z), (position[:2], contact.success)


def throw(angle, friction):
    velocity = jnp.zeros(6).at[:2].set(SPEED * jnp.array([jnp.cos(angle), jnp.sin(angle)]))
    # In this scheme the positions are half a step ahead of the velocities.
    position = jnp.array([0, 0, HALF[2] + HEIGHT]) + STEP / 2 * velocity[:3]
    start = position, Rotation.identity(), velocity, jnp.zeros(12)
    return jax.lax.scan(lambda state, _: advance(state, friction), start, length=STEPS)[1]


@jax.jit
def misfit_and_gradient(friction, observed):
    def misfit(friction):
        paths, solved = jax.vmap(throw, (0, None))(ANGLES, friction)
        return jnp.mean((paths - observed) ** 2), (paths, solved)

    return jax.value_and_grad(misfit, has_aux=True)(friction)


TRUE_FRICTION, NOISE, DESCENT_STEPS = 0.3, 0.02, 15
blank = np.zeros((len(ANGLES), STEPS, 2), np.float32)
(_, (true_paths, _)), _ = misfit_and_gradient(np.float32(TRUE_FRICTION), blank)
observed = true_paths + NOISE * jax.random.normal(jax.random.key(0), blank.shape)

# The landing takes from the speed the friction coefficient times the speed of falling.
flight = (2 * HEIGHT / GRAVITY) ** 0.5
deceleration = TRUE_FRICTION * GRAVITY
closed_form = SPEED * flight + (SPEED - deceleration * flight) ** 2 / (2 * deceleration)
distances = np.linalg.norm(true_paths[:, -1], axis=1)
print(f"In {len(ANGLES)} directions the boxes go {distances.min():.4f} to ", end="")
print(f"{distances.max():.4f} m. The closed form gives {closed_form:.4f} m.")
np.testing.assert_allclose(distances, closed_form, rtol=1e-3)

optimiser = optax.sgd(0.12)
friction = jnp.float32(0.6)
state = optimiser.init(friction)
estimates, fits = [], []
for _ in range(DESCENT_STEPS):
    (_, (paths, solved)), gradient = misfit_and_gradient(friction, observed)
    assert solved.all()
    estimates.append(friction)
    fits.append(paths)
    update, state = optimiser.update(gradient, state)
    friction = optax.apply_updates(friction, update)
print(f"Friction coefficient: guessed {estimates[0]:.3f}, recovered {friction:.3f}, ", end="")
print(f"true {TRUE_FRICTION:.3f}.")
np.testing.assert_allclose(friction, TRUE_FRICTION, rtol=1e-2)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
left.plot(*observed[:, ::4].reshape(-1, 2).T, ".", color="grey", markersize=3, label="measured")
left.plot(*fits[-1].T, color="C0", linewidth=1)
left.plot(*fits[-1][:, -1].T, "s", color="C0", label=f"fitted, friction {friction:.2f}")
left.plot(*fits[0][:, -1].T, "x", color="C1", label=f"first guess, friction {estimates[0]:.2f}")
left.add_patch(plt.Circle((0, 0), closed_form, fill=False, linestyle=":", label="closed form"))
left.set(xlabel="x (m)", ylabel="y (m)", title="Paths from above", aspect="equal")
figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=4)
right.plot(estimates)
right.axhline(TRUE_FRICTION, color="grey", linestyle=":")
right.set(xlabel="descent step", ylabel="friction coefficient", title="Gradient descent")
figure.savefig("thrown_boxes.png", dpi=120)
print("Saved thrown_boxes.png")
