"""What it costs to state a model by objectives, beside its conditions written out.

python benchmarks/objectives.py [games | programs]
"""

import argparse
import subprocess
import sys
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from harness import describe_machine, print_header, print_row, race

import jaxcp

FIRMS, BATCH = 200, 512
RANDOM = np.random.default_rng(0)
COST, POWER = RANDOM.uniform(2, 10, FIRMS), RANDOM.uniform(0.8, 1.2, FIRMS)
RIVALS = RANDOM.uniform(0, 1 / FIRMS, (FIRMS, FIRMS)) * (1 - np.eye(FIRMS))


def price(total):
    return (1000 * FIRMS / total) ** (1 / 1.1)


def cournot_profits(q, cost):
    return q * price(q.sum()) - cost * q - 5 * POWER / (POWER + 1) * (q / 5) ** (1 + 1 / POWER)


def cournot_conditions(q, cost):
    return cost + (q / 5) ** (1 / POWER) - price(q.sum()) * (1 - q / (1.1 * q.sum()))


def shares(p):
    return jnp.exp(8 - p) / (1 + jnp.exp(8 - p).sum())


GAMES = {
    "Cournot": (cournot_profits, cournot_conditions),
    "Bertrand, logit demand": (
        lambda p, cost: jnp.log(shares(p)) + (p - cost) / 2 - (p - cost) ** 2 / 8,
        lambda p, cost: 1 - shares(p) - 1 / 2 + (p - cost) / 4,
    ),
    "Bertrand, linear demand": (
        lambda p, cost: (p - cost) * (20 - p + RIVALS @ p),
        lambda p, cost: 2 * p - cost - 20 - RIVALS @ p,
    ),
}


def equilibrium(name, by_objectives, cost):
    profits, conditions = GAMES[name]
    if by_objectives:
        firms = jaxcp.Maximize(lambda z, cost: profits(z["firms"], cost), lower=0)
        problem = jaxcp.Game({"firms": firms}, args=(cost,))
    else:
        problem = jaxcp.MCP(lambda z, cost: {"firms": conditions(z["firms"], cost)}, args=(cost,))
    solution = jaxcp.solve(problem, z0={"firms": np.full(FIRMS, 10.0)})
    return jnp.where(solution.success, solution.z["firms"], jnp.nan)


def program_data(n, has_rows):
    """Strictly convex, with bounds of -1 and 1 or with n inequalities and n / 4 equations."""
    random = np.random.default_rng(n)
    roots = random.normal(size=(BATCH, n, n)) / n**0.5
    data = [roots @ roots.mT + 0.1 * np.eye(n), random.normal(size=(BATCH, n))]
    if has_rows:
        data += [random.normal(size=(BATCH, n, n)), random.uniform(0.5, 1.5, (BATCH, n))]
        data += [random.normal(size=(BATCH, n // 4, n)), np.zeros((BATCH, n // 4))]
    return list(map(jnp.asarray, data))


def minimiser(as_program, P, q, *rows):
    eye = np.eye(q.shape[-1])
    if as_program:
        problem = jaxcp.QP(P, q, *rows) if rows else jaxcp.QP(P, q, lower=-1, upper=1)
    elif rows:
        problem = jaxcp.AffineVI(P, q, rows[0], -rows[1], rows[2], -rows[3])
    else:
        problem = jaxcp.AffineVI(P, q, np.vstack([eye, -eye]), -np.ones(2 * len(eye)))
    return jaxcp.solve(problem).z


def training_step(as_program):
    return jax.jit(jax.grad(lambda data: (minimiser(as_program, *data) ** 2).sum()))


def first_call(name, by_objectives):
    """The CPU seconds that a game takes in a fresh process."""
    command = [sys.executable, __file__, "--child", name, str(int(by_objectives))]
    return float(subprocess.check_output(command))


def child(name, by_objectives):
    jax.block_until_ready(jnp.ones(2) + 1)  # starts the back end
    began = time.process_time()
    jax.block_until_ready(equilibrium(name, int(by_objectives), COST))
    print(time.process_time() - began)


def ratio(ours, theirs, compare=True):
    times, results = race({"ours": ours, "theirs": theirs}, repeats=9, streak=2)
    if compare:
        np.testing.assert_allclose(*results.values(), 1e-7, 1e-9, equal_nan=False)
    return times["ours"] / times["theirs"]


def games():
    print_header(f"time of a Game of {FIRMS} firms over the MCP's", "first call", "later", "jit")
    for name in GAMES:
        first = first_call(name, True) / first_call(name, False)
        solves = [partial(equilibrium, name, x) for x in (True, False)]
        later = ratio(*(partial(solve, COST) for solve in solves))
        print_row(name, first, later, ratio(*(partial(jax.jit(solve), COST) for solve in solves)))


def programs():
    print_header("time of a QP over the AffineVI's", "n", "solve", "gradient")
    for has_rows in True, False:
        for n in 14, 50:
            data = program_data(n, has_rows)
            solves = [partial(jax.jit(partial(minimiser, x)), *data) for x in (True, False)]
            steps = [partial(training_step(x), data) for x in (True, False)]
            print_row("rows" if has_rows else "bounds", n, ratio(*solves), ratio(*steps, False))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["games", "programs"])
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.child:
        child(*options.child)
        return
    describe_machine()
    for name in options.names:
        {"games": games, "programs": programs}[name]()
        print()


if __name__ == "__main__":
    main()
