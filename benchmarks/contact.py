"""Time `FrictionalContact` beside Siconos, on batches of boxes and on large sparse problems.

python benchmarks/contact.py [boxes] [large] [starts] [FILE.npz ...] [--python PATH]

A file holds W in compressed rows (`data`, `indices`, `indptr`), `q` and `mu`. Siconos runs in the
interpreter at PATH; Debian's package python3-siconos serves the default.
"""

import argparse
import itertools
import json
import statistics
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import scipy.sparse as sp
from harness import describe_machine, print_header, print_row
from scipy.spatial import KDTree

import jaxcp

TOLERANCE, PEER_SECONDS, BOXES = 2e-8, 10, 1000
HALF, UP, FALL = np.array([0.5, 0.3, 0.2]), np.array([0.0, 0, 1]), np.array([0, 0, -0.1, 0, 0, 0])
UNDERSIDE = np.array([[x, y, -1] for x, y in itertools.product([-1, 1], repeat=2)]) * HALF


def assemble(contacts, centres, inertia, velocities):
    """W and q for unit masses. A contact is (body, other body or -1, point, normal)."""
    H = sp.lil_array((3 * len(contacts), 6 * len(centres)))
    for k, (body, other, point, normal) in enumerate(contacts):
        frame = np.linalg.qr(normal[:, None], "complete")[0].T
        frame *= np.sign(frame[0] @ normal)
        for each, sign in [(body, 1), (other, -1)][: 1 + (other >= 0)]:
            lever = np.cross(point - centres[each], np.eye(3))
            H[3 * k : 3 * k + 3, 6 * each : 6 * each + 6] = sign * frame @ np.c_[np.eye(3), lever]
    H, inverse = H.tocsr(), np.tile(1 / np.r_[1, 1, 1, inertia], len(centres))
    return (H @ sp.diags_array(inverse) @ H.T).tocsr(), H @ (velocities + FALL).ravel()


def towers(rng, count, height, speed=0.1):
    places = itertools.product(range(count), range(height))
    centres = np.array([[2 * x, 0, 2 * HALF[2] * level] for x, level in places])
    contacts = [
        (k, k - 1 if k % height else -1, centre + corner, UP)
        for k, centre in enumerate(centres)
        for corner in UNDERSIDE
    ]
    velocities = speed * rng.standard_normal((len(centres), 6))
    W, q = assemble(contacts, centres, (HALF @ HALF - HALF**2) / 3, velocities)
    return W, q, np.full(len(contacts), 0.5)


def spheres(rng, side, mu, speed=0.05):
    """A close-packed heap, slightly disordered."""
    grid = np.array(list(itertools.product(range(side), repeat=3)))
    centres = grid * [1, 1, 0.5**0.5] + grid[:, 2:] % 2 * [0.5, 0.5, 0]
    centres += 0.02 * rng.standard_normal(centres.shape)
    pairs = sorted(KDTree(centres).query_pairs(1.0))
    contacts = [(a, b, (centres[a] + centres[b]) / 2, centres[a] - centres[b]) for a, b in pairs]
    contacts += [(a, -1, centres[a] - UP / 2, UP) for a in np.flatnonzero(grid[:, 2] == 0)]
    W, q = assemble(contacts, centres, [0.1] * 3, speed * rng.standard_normal((len(centres), 6)))
    return W, q, np.full(len(contacts), mu)


SCENES = {
    "20 towers of 3 boxes": partial(towers, count=20, height=3),
    "25 towers of 10 boxes": partial(towers, count=25, height=10),
    "125 spheres, mu 0.3": partial(spheres, side=5, mu=0.3),
    "216 spheres, mu 0.5": partial(spheres, side=6, mu=0.5),
}


def boxes(rng, kind):
    """One box on the floor, in many states of motion."""
    W, _, mu = towers(rng, 1, 1)
    levers = np.vstack([np.c_[np.eye(3), np.cross(p, np.eye(3))] for p in UNDERSIDE])
    frame = np.linalg.qr(UP[:, None], "complete")[0].T
    H = np.kron(np.eye(4), frame * np.sign(frame[0] @ UP)) @ levers
    spread = {"resting": 0.01 * np.r_[1, 1, 0, 0, 0, 1], "sliding": np.r_[1, 1, 0, 0, 0, 1]}
    velocities = rng.standard_normal((BOXES, 6)) * spread.get(kind, 0.3)
    return [(W, H @ (each + FALL), mu) for each in velocities]


def is_solved(W, q, mu, z):
    """By the FCLIB collection's measure, with a margin of two for Siconos's own test."""
    z = np.reshape(z, (-1, 3))
    f = (W @ z.ravel() + q).reshape(-1, 3)
    normal = z[:, 0] - f[:, 0] - mu * np.linalg.norm(f[:, 1:], axis=1)
    tangential = z[:, 1:] - f[:, 1:]
    slip = np.linalg.norm(tangential, axis=1)
    normal = np.maximum(np.maximum(normal, 0), (normal + mu * slip) / (1 + mu**2))
    tangential *= np.minimum(1, mu * normal / np.where(slip > 0, slip, 1))[:, None]
    return np.linalg.norm(z - np.c_[normal, tangential]) <= TOLERANCE * np.linalg.norm(q)


def siconos(python, method, problems):
    """Its seconds for each problem and how many it solves, or NaN if it is missing or too slow."""
    listed = [(W.data, *W.tocoo().coords, q, mu) for W, q, mu in problems]
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "problems.json"), Path(folder, "answers.json")
        source.write_text(json.dumps(listed, default=np.ndarray.tolist))
        command = [python, Path(__file__).with_name("contact_peer.py"), method, source, target]
        try:
            subprocess.run(command, capture_output=True, check=True, timeout=PEER_SECONDS)
        except (OSError, subprocess.SubprocessError):
            return np.array([np.nan]), 0
        seconds, answers = zip(*json.loads(target.read_text()), strict=True)
    return np.array(seconds), sum(is_solved(*p, z) for p, z in zip(problems, answers, strict=True))


def later_call(*data, z0=None):
    """The CPU seconds, as for Siconos, from the arrays to the solution."""
    times = []
    while len(times) < 2 or (len(times) < 6 and times[-1] < 0.5):
        began = time.process_time()
        solution = jax.block_until_ready(jaxcp.solve(jaxcp.FrictionalContact(*data), z0=z0))
        times.append(time.process_time() - began)
    return statistics.median(times[1:]), solution


def time_boxes(python):
    titles = "jaxcp, us", "solved", "Gauss-Seidel, us", "its median", "solved", "ratio"
    print_header(f"{BOXES:,} boxes", *titles)
    for kind in "resting", "sliding", "tumbling":
        problems = boxes(np.random.default_rng(0), kind)
        (W, _, mu), qs = problems[0], np.array([q for _, q, _ in problems])
        seconds, solution = later_call(W.toarray(), qs, mu)
        solved = sum(is_solved(*p, z) for p, z in zip(problems, np.array(solution.z), strict=True))
        ours, (theirs, count) = 1e6 * seconds / BOXES, siconos(python, "NSGS", problems)
        mean, median = 1e6 * theirs.mean(), 1e6 * np.median(theirs)
        print_row(kind, ours, solved, mean, median, count, ours / mean)
    print()


def time_large(python, problems):
    print_header("problem", "contacts", "steps", "jaxcp, ms", "proximal, ms", "ratio")
    ratios = []
    for name, problem in problems.items():
        seconds, solution = later_call(*problem)
        ours = seconds if solution.success and is_solved(*problem, np.array(solution.z)) else np.inf
        (theirs,), count = siconos(python, "PROX", [problem])
        ratios += [ours / theirs] * count
        peer = (1e3 * theirs, ratios[-1]) if count else ("unsolved", "")
        print_row(name, len(problem[2]), int(solution.steps), 1e3 * ours, *peer)
    if ratios:
        print(f"geometric mean of the ratios: {statistics.geometric_mean(ratios):.2f}")


def time_starts():
    """The sixth time step, in a fixed geometry, from zero and from the fifth's impulses."""
    print_header("problem", "steps from zero", "ms", "from the last impulses", "ms", "solved")
    rng = np.random.default_rng
    W, fall, mu = towers(rng(0), 1, 1, speed=0)
    thrown = np.array([q for _, q, _ in boxes(rng(0), "sliding")])
    scenes = {f"{BOXES:,} sliding boxes": (W.toarray(), thrown, mu, fall)}
    for name in "20 towers of 3 boxes", "125 spheres, mu 0.3":
        scenes[name] = *SCENES[name](rng(0)), SCENES[name](rng(0), speed=0)[1]
    for name, (W, q, mu, fall) in scenes.items():
        z = np.zeros_like(q)
        for _ in range(5):
            solution = jaxcp.solve(jaxcp.FrictionalContact(W, q, mu), z0=z)
            z, q = solution.z, np.array(solution.f) + fall
        runs = [later_call(W, q, mu, z0=start) for start in (0 * z, z)]
        figures = [x for seconds, run in runs for x in (float(run.steps.mean()), 1e3 * seconds)]
        print_row(name, *figures, all(run.success.all() for _, run in runs))
    print()


def read(path):
    with np.load(path) as file:
        parts = tuple(file[name] for name in ("data", "indices", "indptr"))
        return sp.csr_array(parts, (len(file["q"]),) * 2), file["q"], file["mu"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["boxes", "large", "starts"])
    parser.add_argument("--python", default="/usr/bin/python3")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    describe_machine()
    if "boxes" in options.names:
        time_boxes(options.python)
    if "starts" in options.names:
        time_starts()
    problems = {Path(name).stem: read(name) for name in options.names if name.endswith(".npz")}
    if "large" in options.names:
        problems |= {name: build(np.random.default_rng(0)) for name, build in SCENES.items()}
    if problems:
        time_large(options.python, problems)


if __name__ == "__main__":
    main()
