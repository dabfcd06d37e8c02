"""Time small, degenerate quadratic programs inside loops, with their gradients, beside qpax.

python benchmarks/rollouts.py [NAME ...] [--float64]
"""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from harness import describe_machine, optional, print_header, print_row, race
from jax import lax

import jaxcp


def with_jaxcp(M, q, A, a, B=None, b=None, smoothing=0.0):
    return jaxcp.solve(jaxcp.AffineVI(M, q, A, a, B, b), grad_smoothing=smoothing).z


def with_qpax(qpax, M, q, A, a, B=None, b=None, smoothing=1e-3):
    if B is None:
        B, b = A[:0], a[:0]
    return qpax.solve_qp_primal(M, q, B, -b, A, -a, target_kappa=smoothing)


def skew(v):
    return jnp.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def thrown_box(layer, rng):
    """32 boxes slide or tumble for 80 steps of Anitescu's model, each 6 unknowns and 16 rows.

    The rows are redundant whenever a box lies flat. The gradient is in the friction coefficients.
    """
    sides, step = np.array([0.4, 0.25, 0.12]), 0.01
    feet = sides / 2 * np.array([[1, 1, -1], [1, -1, -1], [-1, 1, -1], [-1, -1, -1]])
    moments = np.diag(sides @ sides - sides**2) / 12
    compass = np.array([[1.0, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])
    launches = rng.standard_normal((32, 6)) * [1, 1, 0.5, 1, 1, 2]
    launches[::2, 2:] = 0

    def fly(friction, launch):
        edges = jnp.array([0.0, 0, 1]) + friction * compass

        def advance(state, _):
            position, rotation, velocity = state
            arms = feet @ rotation.T
            torques = jnp.cross(arms[:, None], edges[None]).reshape(16, 3)
            rows = jnp.hstack([jnp.tile(edges, (4, 1)), torques])
            mass = jnp.eye(6).at[3:, 3:].set(rotation @ moments @ rotation.T)
            gaps = jnp.repeat(position[2] + arms[:, 2], 4)
            velocity = layer(mass, -mass @ velocity.at[2].add(-9.81 * step), -rows, -gaps / step)
            turn = skew(step * velocity[3:])
            rotation += (turn + turn @ turn / 2) @ rotation / (1 + (turn**2).sum() / 8)
            return (position + step * velocity[:3], rotation, velocity), None

        start = jnp.array([0, 0, sides[2] / 2]), jnp.eye(3), launch
        return (lax.scan(advance, start, length=80)[0][0][:2] ** 2).sum()

    return lambda frictions: jax.vmap(fly)(frictions, launches).sum(), jnp.full(32, 0.5)


def shortest_path(layer, rng):
    """32 linear programs for a path across a 5 x 5 grid, with a smoothed gradient in the costs."""
    steps = np.eye(4, 5) - np.eye(4, 5, 1)
    incidence = np.vstack([np.kron(np.eye(5), steps), np.kron(steps, np.eye(5))]).T[1:]
    supply, arcs = -np.eye(24)[-1], incidence.shape[1]
    equations = jnp.asarray(incidence), jnp.asarray(-supply)
    program = jnp.zeros((arcs, arcs)), -jnp.eye(arcs), jnp.zeros(arcs), *equations
    wanted = rng.random((32, arcs))

    def path(costs):
        return layer(program[0], costs, *program[1:], smoothing=1e-2)

    def loss(logarithms):
        return ((jax.vmap(path)(jnp.exp(logarithms)) - wanted) ** 2).mean()

    return loss, jnp.asarray(0.7 * rng.standard_normal((32, arcs)))


def safety_filter(layer, rng):
    """256 point masses steer past three pillars for 60 steps, each 3 unknowns and 8 rows.

    A control barrier function for each pillar corrects the command, with one penalised slack.
    """
    pillars, radius, step = np.array([[0.0, 0.2], [1.5, -1], [1.2, 1.4]]), 0.55, 0.05
    limits = np.array([[1.0, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, -1]])
    positions = rng.uniform([-3, -2], [-1.5, 2], (256, 2))
    velocities = 0.5 * rng.standard_normal((256, 2))

    def drive(gains, position, velocity):
        def advance(state, _):
            position, velocity = state
            error, offsets = position - jnp.array([3.0, 0]), position - pillars
            clearance = (offsets**2).sum(axis=1) - radius**2
            bounds = velocity @ velocity + 4 * offsets @ velocity + 2 * clearance
            A = jnp.vstack([jnp.column_stack([-offsets, -jnp.ones(3)]), limits])
            a = -jnp.concatenate([bounds, jnp.array([2.0, 2, 2, 2, 0])])
            q = jnp.pad(gains @ jnp.stack([error, velocity]), (0, 1))
            command = layer(jnp.diag(jnp.array([1, 1, 1e3])), q, A, a)[:2]
            velocity += step * command
            return (position + step * velocity, velocity), error @ error + command @ command / 10

        return lax.scan(advance, (position, velocity), length=60)[1].mean()

    def loss(gains):
        return jax.vmap(partial(drive, gains))(positions, velocities).mean()

    return loss, jnp.array([1.5, 2.0])


WORKLOADS = {each.__name__: each for each in (thrown_box, shortest_path, safety_filter)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--float64", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.float64)
    describe_machine("qpax")
    layers = {"jaxcp": with_jaxcp}
    if qpax := optional("qpax"):
        layers["qpax"] = partial(with_qpax, qpax)
    print_header("value and gradient", "jaxcp, ms", "qpax, ms", "x qpax")
    for name in options.names:
        contenders = {}
        for key, layer in layers.items():
            loss, data = WORKLOADS[name](layer, np.random.default_rng(0))
            contenders[key] = partial(jax.jit(jax.value_and_grad(loss)), data)
        times, results = race(contenders, repeats=3, streak=2)
        assert np.isfinite(results["jaxcp"][1]).all()
        ours, theirs = times["jaxcp"], times.get("qpax", np.nan)
        print_row(name, 1e3 * ours, 1e3 * theirs, theirs / ours)


if __name__ == "__main__":
    main()
