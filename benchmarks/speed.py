"""Time the default solver beside its peers on the same data, and check every answer.

python benchmarks/speed.py [PART ...] [--plot FILE]

The parts are dense, fallbacks, gradient, cournot, large, latency, variants and starts.
"""

import argparse
import statistics
import subprocess
import sys
from functools import partial

import families
import jax
import jax.numpy as jnp
import numpy as np
import peers
from families import batch_size, failures
from harness import describe_machine, print_header, print_row, race

import jaxcp

jax.config.update("jax_enable_x64", True)
SIZES = 4, 8, 16, 32, 64, 128, 256
FAMILIES = families.symmetric, families.nonsymmetric


def z_of(M, q, z0=None):
    return jaxcp.solve(jaxcp.LCP(M, q), z0=z0).z


def with_status(M, q):
    return answer(jaxcp.solve(jaxcp.LCP(M, q)))


def answer(solution):
    return solution.z, solution.status


def ratio(times, peer, ours):
    return times[peer] / times[ours] if peer in times else "-"


def dense(options):
    """Microseconds a problem, and how many times as fast as QuantEcon each route is."""
    print_header("family", "n", "QuantEcon", "sweep", "vmap", "x sweep", "x vmap", "failed")
    lemke, batched, rows = peers.quantecon_batch(), jax.jit(jax.vmap(with_status)), []
    for n in SIZES:
        for family in FAMILIES:
            M, q = family(np.random.default_rng(n), batch_size(n), n)
            held = jnp.asarray(M), jnp.asarray(q)
            contenders = {
                "sweep": partial(jaxcp.sweep, jaxcp.LCP, *held, output=answer),
                "vmap": partial(batched, *held),
            }
            if lemke:
                contenders["peer"] = lambda M=M, q=q: (lemke(M, q),)
            times, results = race(contenders, 3, streak=3)
            each = [
                times[k] / len(q) * 1e6 if k in times else "-" for k in ("peer", "sweep", "vmap")
            ]
            gains = ratio(times, "peer", "sweep"), ratio(times, "peer", "vmap")
            failed = sum(failures(M, q, result[0]) for result in results.values())
            print_row(family.__name__, n, *each, *gains, failed)
            rows.append((family.__name__, n, *gains))
    if lemke:
        means = [statistics.geometric_mean(row[k] for row in rows) for k in (2, 3)]
        print_row("geometric mean", "", "", "", "", *means, "")
        if options.plot:
            plot_gains(rows, options.plot)


def plot_gains(rows, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.4), layout="constrained")
    axes = figure.subplots()
    for family, style in ("symmetric", "-o"), ("nonsymmetric", "--s"):
        for column, name in (2, "sweep"), (3, "jit(vmap(solve))"):
            gains = [row[column] for row in rows if row[0] == family]
            axes.semilogx(SIZES, gains, style, color=f"C{column - 2}", label=f"{name}, {family}")
    axes.axhline(1, color="grey")
    axes.set_xticks(SIZES, map(str, SIZES))
    axes.minorticks_off()
    axes.set(xlabel="unknowns n", ylabel="times as fast as QuantEcon's Lemke", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)


def fallbacks(_):
    """Microseconds a problem for the default, and for its first stage with nothing behind it."""
    print_header("n", "default", "first stage", "ratio", "failed")
    for n in SIZES:
        M, q = map(jnp.asarray, families.symmetric(np.random.default_rng(n), batch_size(n) // 2, n))
        solvers = None, jaxcp.PrincipalPivoting() if n <= 128 else jaxcp.BlockPivoting()
        # Both return the whole Solution, or XLA would drop from one what the other computes.
        runs = [jax.jit(partial(jaxcp.solve, solver=solver)) for solver in solvers]
        times, results = race({k: partial(run, jaxcp.LCP(M, q)) for k, run in enumerate(runs)}, 41)
        each = [time / len(q) * 1e6 for time in times.values()]
        print_row(n, *each, ratio(times, 0, 1), sum(failures(M, q, x.z) for x in results.values()))


def gradient(_):
    """Microseconds a problem for the solution and its gradient in M and q."""
    print_header("n", "qpax", "jaxcp", "ratio", "failed (jaxcp)", "largest residual (qpax)")

    def differentiated(layer):
        def loss(M, q):
            z = layer(M, q)
            return (z * z).sum(), z

        return jax.jit(jax.vmap(jax.grad(loss, (0, 1), has_aux=True)))

    layers = {"jaxcp": z_of, "qpax": peers.qpax_layer()}
    for n in 8, 16, 32, 128:
        M, q = map(
            jnp.asarray, families.symmetric(np.random.default_rng(n), batch_size(n, 2**19), n)
        )
        work = {k: partial(differentiated(layer), M, q) for k, layer in layers.items() if layer}
        times, results = race(work, 3)
        each = [times[k] / len(q) * 1e6 if k in times else "-" for k in ("qpax", "jaxcp")]
        (_, by_q), z = jax.tree.map(np.asarray, results["jaxcp"])
        assert np.abs(np.einsum("bij,bi->bj", M, by_q) + 2 * z)[z > 0].max() < 1e-8
        worst = "-"
        if "qpax" in results:
            theirs = results["qpax"][1]
            worst = f"{jnp.abs(jnp.minimum(theirs, (M @ theirs[..., None])[..., 0] + q)).max():.0e}"
        print_row(n, *each, ratio(times, "qpax", "jaxcp"), failures(M, q, z), worst)


def cournot(_):
    """Microseconds a game, for 8,192 games of ten firms."""
    elasticities, start = np.linspace(0.6, 1.5, 10), jnp.ones(10)

    def f(z, cost):
        price = (5000 / z.sum()) ** (1 / 1.2)
        return cost + (10 * z) ** (1 / elasticities) - price * (1 - z / (1.2 * z.sum()))

    def game(cost):
        return jaxcp.MCP(f, args=(cost,))

    costs = jnp.asarray(np.random.default_rng(0).uniform(1, 10, (8192, 10)))
    solvers = {
        "jaxcp, vmap": jax.jit(jax.vmap(lambda cost: jaxcp.solve(game(cost), z0=start).z)),
        "jaxcp, sweep": partial(jaxcp.sweep, game, z0=start, output=lambda solution: solution.z),
        "Optimistix": peers.optimistix_newton(f, start),
    }
    times, results = race(
        {k: partial(run, costs) for k, run in solvers.items() if run}, 7, streak=3
    )
    print_header("solver", "time", "times as fast as Optimistix", "failed")
    for name, z in results.items():
        errors = jnp.abs(jnp.minimum(z, jax.vmap(f)(z, costs))).max(axis=1)
        failed = int(jnp.sum(~(errors <= families.ACCURACY)))
        print_row(name, times[name] / len(costs) * 1e6, ratio(times, "Optimistix", name), failed)


def large(_):
    """Milliseconds for one problem with n = 1,000."""
    print_header("family", "solver", "time", "over jaxcp's", "failed")
    ours, lemke, daqp = jax.jit(z_of), peers.quantecon_batch(), peers.daqp_solver()
    for family in FAMILIES:
        (M,), (q,) = family(np.random.default_rng(0), 1, 1000)
        contenders = {"jaxcp": partial(ours, jnp.asarray(M), jnp.asarray(q))}
        if lemke:
            contenders["QuantEcon"] = partial(lemke, M[None], q[None])
        if daqp and family is families.symmetric:
            contenders["DAQP"] = partial(daqp, M, q)
        times, results = race(contenders, 1, streak=9)
        for method in "PGS", "NEWTON_MIN_FBLSA":
            if timed := peers.siconos_timed(M, q, method):
                times[f"Siconos {method}"], results[f"Siconos {method}"] = timed
        for name, z in results.items():
            slower = ratio(times, name, "jaxcp")
            print_row(family.__name__, name, times[name] * 1e3, slower, failures(M, q, z))


_FIRST_CALL = """
import time, jax, numpy as np, jaxcp
jax.config.update("jax_enable_x64", True)
A, q = np.random.default_rng(0).standard_normal((16, 16)), -np.ones(16)
solve, began = {}, time.perf_counter()
assert solve(jaxcp.LCP(A @ A.T / 16 + 0.1 * np.eye(16), q)).success
print(time.perf_counter() - began)
"""


def latency(_):
    """Milliseconds for one problem with n = 16."""
    print_header("call", "time")
    for call in "jaxcp.solve", "jax.jit(jaxcp.solve)":
        output = subprocess.check_output([sys.executable, "-c", _FIRST_CALL.format(call)])
        print_row(f"first `{call}` in a new process", float(output) * 1e3)
    (M,), (q,) = families.symmetric(np.random.default_rng(0), 1, 16)
    alone = jax.jit(lambda M, q: jaxcp.solve(jaxcp.LCP(M, q), jaxcp.PrincipalPivoting()).z)
    calls = {
        "outside `jit`": z_of,
        "under `jit`": jax.jit(z_of),
        "of the first method alone": alone,
    }
    data = jnp.asarray(M), jnp.asarray(q)
    times, results = race({name: partial(call, *data) for name, call in calls.items()}, 10, 100)
    for name, z in results.items():
        assert not failures(M, q, z)
        print_row(f"a later call {name}", times[name] * 1e3)


def variants(_):
    """Microseconds a problem through `jit(vmap(solve))`; QuantEcon runs cold and in float64."""
    print_header(
        "batch", "n", "QuantEcon", "jaxcp", "ratio", "failed (QuantEcon)", "failed (jaxcp)"
    )
    lemke, batched = peers.quantecon_batch(), jax.jit(jax.vmap(z_of))
    shared = jax.jit(jax.vmap(z_of, (None, 0)))

    def compare(name, M, q, run, *arguments, accuracy=families.ACCURACY):
        contenders = {"jaxcp": partial(run, *map(jnp.asarray, arguments))}
        if lemke:
            contenders["peer"] = partial(lemke, M, q)
        times, results = race(contenders, 3, streak=3)
        each = [times[k] / len(q) * 1e6 if k in times else "-" for k in ("peer", "jaxcp")]
        failed = [
            failures(M, q, results[k], accuracy) if k in times else "-" for k in ("peer", "jaxcp")
        ]
        print_row(name, q.shape[1], *each, ratio(times, "peer", "jaxcp"), *failed)

    for n in 16, 128:
        rng, count = np.random.default_rng(n), batch_size(n, 2**21)
        M, q = families.symmetric(rng, count, n)
        single = M.astype(np.float32), q.astype(np.float32)
        compare("float32, to 1e-3", M, q, batched, *single, accuracy=1e-3)
        compare("shared M", M[:1], q, shared, M[0], q)
        for name, family in (
            ("condition 1e6", families.ill_conditioned),
            ("friction", families.friction),
        ):
            M, q = family(rng, count, n)
            compare(name, M, q, batched, M, q)


def starts(_):
    """The time through `jit(vmap(solve))` from a start, over that with none."""
    print_header("family", "n", "cold, µs", "answer", "q moved by 1%", "by 10%", "bad", "failed")
    batched = jax.jit(jax.vmap(z_of))
    for n in 12, 40:
        for family in FAMILIES:
            rng = np.random.default_rng(n)
            M, q = map(jnp.asarray, family(rng, batch_size(n, 2**21), n))
            guesses = [batched(M, q + x * rng.standard_normal(q.shape)) for x in (0, 0.01, 0.1)]
            guesses = None, *guesses, jnp.asarray(rng.uniform(0, 3, q.shape))
            runs = {k: partial(batched, M, q, z0) for k, z0 in enumerate(guesses)}
            times, results = race(runs, 11)
            cold, *warm = times.values()
            failed = sum(failures(M, q, z) for z in results.values())
            print_row(family.__name__, n, cold / len(q) * 1e6, *(x / cold for x in warm), failed)


def main():
    functions = dense, fallbacks, gradient, cournot, large, latency, variants, starts
    parts = {part.__name__: part for part in functions}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help="all by default")
    parser.add_argument("--plot", help="where to save the plot of the dense batches")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no part is called {', '.join(unknown)}")
    describe_machine("quantecon", "numba", "qpax", "optimistix", "daqp")
    for name in options.parts:
        print(f"\n{name}: {parts[name].__doc__}\n")
        parts[name](options)
        jax.clear_caches()


if __name__ == "__main__":
    main()
