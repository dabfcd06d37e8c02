"""Large sparse and matrix-free problems, each starting from a SciPy matrix or a plain function.

    python benchmarks/sparse.py [PART ...]

The parts are growth, factors, markets, starts, edits, peer, others and options. With no argument
all of them run. Every answer is checked.
"""

import concurrent.futures
import multiprocessing
import resource
import runpy
import sys
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from harness import describe_machine, optional, print_header, print_row, race, seconds

import jaxcp
from jaxcp._linalg.pattern import place

jax.config.update("jax_enable_x64", True)


def obstacle(k, velocity=0.0):
    """M, q and the two obstacles on the unit square. A velocity adds upwind convection."""
    diffusion = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(k, k)) * (k + 1) ** 2
    upwind = sp.diags_array([-1.0, 1], offsets=[-1, 0], shape=(k, k)) * (k + 1) * velocity
    M = sp.kronsum(diffusion + upwind / 2, diffusion + upwind, format="csr")
    x, y = (axis.ravel() for axis in np.mgrid[1 : k + 1, 1 : k + 1] / (k + 1))
    load = 60 * np.sin(2 * np.pi * x) * np.sin(np.pi * y)
    return M, -load, 0.3 * (y - 0.5) ** 2 - 0.5, np.full(k * k, 0.4)


def residual(z, f, lower, upper):
    return np.abs(np.clip(f, z - upper, z - lower)).max()


def checked(solution, f, lower, upper):
    solution.raise_for_status()
    z = np.asarray(solution.z).ravel()
    value = residual(z, f(z), lower, upper)
    assert value <= 1e-8, value
    return f"{value:.0e}"


def peak_gigabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e9 * (1 if sys.platform == "darwin" else 1024)


def example(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))


def twice(work):
    """The times of a first call, which compiles, and of a second; and the result."""
    return seconds(work)[0], *seconds(work)


def peer():
    M, q, lower, upper = obstacle(512)
    print_header("512 x 512 obstacle", "first call, s", "later call, s", "residual")
    first, later, solution = twice(lambda: jaxcp.solve(jaxcp.LCP(M, q, lower, upper)))
    print_row("jaxcp", first, later, checked(solution, lambda z: M @ z + q, lower, upper))
    if (piqp := optional("piqp")) is None:
        return

    def interior_point():
        solver = piqp.SparseSolver()
        solver.setup(sp.csc_matrix(sp.triu(M)), q, x_l=lower, x_u=upper)
        assert solver.solve() == piqp.PIQP_SOLVED
        return solver.result.x

    taken, z = seconds(interior_point)
    assert np.abs(z - solution.z).max() < 1e-5
    print_row("PIQP", taken, "not repeated", f"{residual(z, M @ z + q, lower, upper):.0e}")
    print_row("PIQP / jaxcp", taken / first, taken / later, "")


def solve_and_differentiate(k):
    M, q, lower, upper = obstacle(k)

    def mean_height(q):
        solution = jaxcp.solve(jaxcp.LCP(M, q, lower, upper))
        return solution.z.mean(), solution

    forward, (_, pull_back, solution) = seconds(lambda: jax.vjp(mean_height, q, has_aux=True))
    backward, (gradient,) = seconds(lambda: pull_back(1.0))
    free = np.asarray((solution.z > lower) & (solution.z < upper))
    assert np.abs((M.T @ np.asarray(gradient))[free] * k**2 + 1).max() < 1e-6
    return forward, backward, peak_gigabytes(), checked(solution, lambda z: M @ z + q, lower, upper)


def in_a_new_process(function, *arguments):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def growth():
    """Each size runs once in a process of its own, so compilation and all memory are counted."""
    print_header("grid", "solve, s", "gradient, s", "peak memory, GB", "residual")
    for k in 250, 500, 1000:
        print_row(f"{k} x {k}", *in_a_new_process(solve_and_differentiate, k))


def power_market(buses):
    """The example's market as a SciPy matrix and NumPy vectors, and its number of multipliers."""
    model = example("power_market")
    network = model["generate"](buses)
    problem = model["market"](network, network.demand, network.limits)
    P, A = (x.tocsr() if hasattr(x, "tocsr") else sp.csr_array(x) for x in (problem.P, problem.A))
    M, free = sp.block_array([[P, -A.T], [A, None]], format="csr"), np.full(A.shape[0], np.inf)
    bounds = np.r_[problem.lower, -free], np.r_[problem.upper, free]
    return M, np.r_[problem.q, -problem.b], *bounds, len(free)


def solve_a_market(buses):
    before = peak_gigabytes()
    M, q, lower, upper, _ = power_market(buses)

    def solve(q):
        return jaxcp.solve(jaxcp.LCP(M, q, lower, upper))

    first, later, solution = twice(lambda: solve(q))
    checked(solution, lambda z: M @ z + q, lower, upper)
    pull_back = jax.vjp(lambda q: solve(q).z[:buses].var(), q)[1]
    _, backward, (gradient,) = twice(lambda: pull_back(1.0))
    assert np.isfinite(gradient).all()
    factor = place(len(q), *M.nonzero()).pattern.ordering.cost
    sizes = f"{len(q):,}", factor.entries / 1e6, factor.work / 1e9, int(solution.steps)
    return *sizes, first, later, backward, peak_gigabytes() - before


def factors():
    print_header(
        "buses",
        "unknowns",
        "factor, M entries",
        "its work, G",
        "steps",
        "first call, s",
        "later call, s",
        "gradient, s",
        "added memory, GB",
    )
    for buses in 3_000, 30_000:
        print_row(f"{buses:,}", *in_a_new_process(solve_a_market, buses))


def race_on_a_market(piqp, buses, count):
    M, q, lower, upper, rows = power_market(buses)
    n = len(q) - rows
    P, A, qs = sp.csc_matrix(M[:n, :n]), sp.csc_matrix(M[n:, :n]), np.tile(q, (count, 1))
    qs[:, n:] *= np.random.default_rng(0).lognormal(0, 0.1, (count, rows))

    def by_piqp(q):
        solver = piqp.SparseSolver()
        solver.setup(P, q[:n], A, -q[n:], x_l=lower[:n], x_u=upper[:n])
        assert solver.solve() == piqp.PIQP_SOLVED
        return solver.result.x[:buses].copy()

    ours = jax.vmap(lambda q: jaxcp.solve(jaxcp.LCP(M, q, lower, upper)))
    times, results = race({"jaxcp": lambda: ours(qs), "PIQP": lambda: list(map(by_piqp, qs))}, 3)
    results["jaxcp"].raise_for_status()
    assert np.abs(results["jaxcp"].z[:, :buses] - np.array(results["PIQP"])).max() < 1e-2
    return *times.values(), times["jaxcp"] / times["PIQP"]


def markets():
    if (piqp := optional("piqp")) is not None:
        print_header("power market", "jaxcp, s", "PIQP, s", "jaxcp / PIQP")
        for buses, count in (120, 64), (500, 64), (3_000, 1):
            print_row(f"{count} x {buses:,} buses", *race_on_a_market(piqp, buses, count))


def starts():
    """A start from the solution for other demands, in a market whose angles are not unique."""
    M, q, lower, upper, rows = power_market(500)
    # The example fixes the first angle. As an unknown, its column is minus the sum of the others.
    column = sp.csr_array(-M[:, 500:999].sum(axis=1)[:, None])
    M = sp.block_array([[M, column], [-column.T, None]], format="csr")
    q, lower, upper = np.r_[q, 0], np.r_[lower, -np.inf], np.r_[upper, np.inf]
    rng, is_demand = np.random.default_rng(0), np.arange(len(q)) >= len(q) - 1 - rows
    problem = jaxcp.LCP(M, q, lower, upper)
    start = jaxcp.solve(problem).z

    def solve_all(qs, z0):
        return [jaxcp.solve(jaxcp.LCP(problem.M, each, lower, upper), z0=z0) for each in qs]

    print_header("change of the demands", "cold steps", "warm steps", "warm / cold time")
    cases = {f"{change:.1%}": (change, start) for change in (0.001, 0.01, 0.1)}
    for name, (change, z0) in (cases | {"a random start": (0.1, rng.permutation(start))}).items():
        qs = q * rng.lognormal(0, change * is_demand, (8, len(q)))
        contenders = {"cold": partial(solve_all, qs, None), "warm": partial(solve_all, qs, z0)}
        times, results = race(contenders, 3)
        for each, solution in zip(qs, results["warm"], strict=True):
            checked(solution, lambda z, each=each: M @ z + each, lower, upper)
        steps = (float(np.mean([x.steps for x in results[key]])) for key in contenders)
        print_row(name, *steps, times["warm"] / times["cold"])


def edit_a_growth_model(periods=600):
    """Investment cannot be undone. The ratios are to compiling f and its Jacobian."""

    def f(z, utility=jnp.log):
        capital, consumption, investment, price, value = z.reshape(5, periods)
        before = jnp.concatenate([jnp.array([9.0]), capital[:-1]])
        returns = 0.3 * capital**-0.7 * jnp.append(price[1:], price[-1])
        rows = [
            value - 0.96 * (returns + 0.92 * jnp.append(value[1:], value[-1])),
            price - jax.vmap(jax.grad(utility))(consumption),
            price - value,
            before**0.3 - consumption - investment,
            0.92 * before + investment - capital,
        ]
        return jnp.concatenate(rows)

    def cpu_seconds(work):
        began = time.process_time()
        jax.block_until_ready(work())
        return time.process_time() - began

    start = np.repeat([4.0, 1.2, 0.3, 0.8, 0.8], periods)
    jax.jit(jnp.sin)(start)
    base = cpu_seconds(lambda: [jax.jit(g).lower(start).compile() for g in (f, jax.jacfwd(f))])
    solves = [
        cpu_seconds(lambda g=g: jaxcp.solve(jaxcp.MCP(g), z0=start).raise_for_status())
        for g in (f, partial(f, utility=lambda c: -1 / c))
    ]
    return f"{len(start):,}", base, *solves, *(each / base for each in solves)


def edits():
    titles = "f and Jacobian, CPU s", "first solve", "after an edit", "first / f", "edit / f"
    print_header("unknowns", *titles)
    print_row(*in_a_new_process(edit_a_growth_model))


def others():
    k = 256
    print_header("256 x 256", "first call, s", "later call, s", "residual")
    M, q, lower, upper = obstacle(k, velocity=10)
    first, later, solution = twice(lambda: jaxcp.solve(jaxcp.LCP(M, q, lower, upper)))
    assert ((solution.z == lower) | (solution.z == upper)).any()
    error = checked(solution, lambda z: M @ z + q, lower, upper)
    print_row("convection-diffusion obstacle", first, later, error)

    def bratu(u):
        padded = jnp.pad(u, 1)
        around = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
        return (4 * u - around) * (k + 1) ** 2 - 6 * jnp.exp(u)

    waves = np.arange(1, k + 1) * np.pi / (k + 1)
    sines = np.sin(np.outer(waves, np.arange(1, k + 1))) * np.sqrt(2 / (k + 1))
    spectrum = np.add.outer(*[(2 - 2 * np.cos(waves)) * (k + 1) ** 2] * 2)

    def poisson(v):
        return sines @ (sines @ v @ sines / spectrum) @ sines

    laplacian = obstacle(k)[0]
    for name, inverse in ("Bratu obstacle", None), ("the same, preconditioned", poisson):
        problem = jaxcp.MCP(bratu, 0.0, 0.5, preconditioner=inverse)
        first, later, solution = twice(lambda p=problem: jaxcp.solve(p, z0=np.zeros((k, k))))
        error = checked(solution, lambda z: laplacian @ z - 6 * np.exp(z), 0, 0.5)
        print_row(name, first, later, error)


def options():
    puts = example("american_option")
    strikes = np.linspace(80, 120, 33)
    first, later, result = twice(lambda: puts["greeks"](strikes))
    assert result["solved"].all()
    assert (np.diff(result["price"]) > 0).all()
    print_header(
        "American puts with Greeks", "first call, s", "later call, s", "ms a strike and step"
    )
    size = f"{len(strikes)} strikes, {puts['STEPS']} steps, {puts['POINTS']} points"
    print_row(size, first, later, 1e3 * later / len(strikes) / puts["STEPS"])


if __name__ == "__main__":
    # Growth comes first, because a new process inherits its parent's peak memory.
    parts = {
        part.__name__: part
        for part in (growth, factors, markets, starts, edits, peer, others, options)
    }
    describe_machine("piqp")
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()
