"""Time each model beside its elimination by hand, a QP layer beside its peers, and warm starts.

python benchmarks/models.py [--sizes N ...] [--programs NxM ...] [--starts N ...] [--float32]
"""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from harness import describe_machine, optional, print_header, print_row, race

import jaxcp

ENTRIES = 2**18  # in one matrix of each instance of a batch, together


def monotone(rng, count, n, symmetric=False):
    root, other = rng.normal(0, n**-0.5, (2, count, n, n))
    skew = 0 if symmetric else (other - other.mT) / 2**0.5
    return root @ root.mT + 0.1 * np.eye(n) + skew


def two_maps(rng, count, n):
    """M, p, N and q, where M is well conditioned and `N inv(M)` is monotone."""
    M = np.eye(n) + rng.normal(0, 0.3 * n**-0.5, (count, n, n))
    p, q = rng.standard_normal((2, count, n))
    return M, p, monotone(rng, count, n) @ M, q


def answer(model, *data):
    return jaxcp.solve(model(*data)).z


def horizontal(rng, count, n):
    def eliminated(M, N, q):
        y = jnp.linalg.solve(N, jnp.hstack([M, -q[:, None]]))
        return answer(jaxcp.LCP, y[:, :n], y[:, n])

    N, _, M, q = two_maps(rng, count, n)
    return (M.mT, N.mT, q), lambda *data: answer(jaxcp.HorizontalLCP, *data).x, eliminated


def extended(rng, count, n):
    def eliminated(M, p, N, q, *slack_sides):
        back = jnp.linalg.inv(M)
        slopes = N @ back
        return back @ (answer(jaxcp.LCP, slopes, q - slopes @ p) - p)

    sides = rng.standard_normal((count, 2, n)), np.full((count, 2), -1000.0)
    return (*two_maps(rng, count, n), *sides), partial(answer, jaxcp.ExtendedLCP), eliminated


def cone(rng, count, n):
    def eliminated(M, p, N, q, A):
        both = jnp.linalg.solve(N, jnp.hstack([A.T, -q[:, None]]))
        slopes, origin = both[:, :-1], both[:, -1]
        return origin + slopes @ answer(jaxcp.LCP, A @ M @ slopes, A @ (M @ origin + p))

    faces = rng.standard_normal((count, n // 2, n))
    return (*two_maps(rng, count, n), faces), partial(answer, jaxcp.ConeLCP), eliminated


def extended_horizontal(rng, count, n):
    def stated(H, q, d):
        identity = jnp.eye(n, dtype=q.dtype)
        return answer(jaxcp.ExtendedHorizontalLCP, identity, [H, identity], q, [d]).x[0]

    data = monotone(rng, count, n), rng.normal(size=(count, n)), rng.uniform(0.2, 2, (count, n))
    return data, stated, lambda H, q, d: answer(jaxcp.LCP, H, q, 0.0, d)


def program(rng, count, n, m):
    """m inequalities and n / 4 equations, which a random point meets."""
    rows, point = rng.standard_normal((count, m + n // 4, n)), rng.standard_normal((count, n, 1))
    (A, B), (a, b) = (np.split(x, [m], axis=1) for x in (rows, -(rows @ point)[..., 0]))
    costs = monotone(rng, count, n, symmetric=True), rng.standard_normal((count, n))
    return *costs, A, a - rng.random((count, m)), B, b


def layers(n, m):
    found, equations = {"jaxcp": partial(answer, jaxcp.AffineVI)}, n // 4
    if qpax := optional("qpax"):
        found["qpax"] = lambda M, q, A, a, B, b: qpax.solve_qp_primal(M, q, B, -b, A, -a)
    if (moreau := optional("moreau")) and (interface := optional("moreau.jax")):
        patterns = [(n * np.arange(k + 1), np.arange(k * n) % n) for k in (n, equations + m)]
        cones = moreau.Cones(num_zero_cones=equations, num_nonneg_cones=m)
        solver = interface.Solver(n, equations + m, *patterns[0], *patterns[1], cones)

        def conic(M, q, A, a, B, b):
            return solver.solve(M.ravel(), jnp.vstack([B, A]).ravel(), q, -jnp.hstack([b, a])).x

        found["Moreau"] = conic
    return found


def with_gradient(layer):
    def loss(*data):
        z = jax.vmap(layer)(*data)
        return (z**2).sum(), z

    return jax.grad(loss, tuple(range(6)), has_aux=True)


def microseconds(functions, data, repeats, dtype):
    data = [jnp.asarray(x, dtype) for x in data]
    contenders = {name: partial(jax.jit(each), *data) for name, each in functions.items()}
    times, results = race(contenders, repeats, streak=3)
    return {name: 1e6 * time / len(data[0]) for name, time in times.items()}, results


def time_models(rng, sizes, *settings):
    print_header("model", "n", "jaxcp, µs", "by hand, µs", "ratio", "largest difference")
    for model in horizontal, extended, cone, extended_horizontal:
        for n in sizes:
            data, *routes = model(rng, max(ENTRIES // n**2, 2), n)
            times, z = microseconds(dict(enumerate(map(jax.vmap, routes))), data, *settings)
            difference = f"{abs(z[0] - z[1]).max():.0e}"
            print_row(model.__name__, n, times[0], times[1], times[0] / times[1], difference)


def time_programs(rng, shapes, *settings):
    print_header("n", "inequalities", "µs, solution and gradient", "lead", "median difference")
    for n, m in shapes:
        functions = {name: with_gradient(layer) for name, layer in layers(n, m).items()}
        data = program(rng, max(ENTRIES // (4 * n * m), 16), n, m)
        times, results = microseconds(functions, data, *settings)
        each = ", ".join(f"{name} {time:.4g}" for name, time in times.items())
        own, (_, z) = times.pop("jaxcp"), results.pop("jaxcp")
        gaps = [f"{np.median(abs(z - other).max(axis=1)):.0e}" for _, other in results.values()]
        print_row(n, m, each, min(times.values(), default=np.nan) / own, ", ".join(gaps))


def time_starts(rng, sizes, *settings):
    """A near start solves the problem with q moved by 1%, and a bad one solves another problem."""
    print_header("model", "n", "cold, µs", "near start over cold", "bad start over cold")
    for n in sizes:
        count = max(ENTRIES // (4 * n * n), 2)
        for model, data, place in (
            (jaxcp.AffineVI, program(rng, count, n, 2 * n), 1),
            (jaxcp.HorizontalLCP, horizontal(rng, count, n)[0], 2),
            (jaxcp.ExtendedLCP, extended(rng, count, n)[0], 3),
            (jaxcp.ConeLCP, cone(rng, count, n)[0], 3),
        ):
            data = [jnp.asarray(x, settings[1]) for x in data]
            solve = jax.jit(jax.vmap(lambda z0, *x, model=model: jaxcp.solve(model(*x), z0=z0).z))
            starts = {"cold": None}
            for name, kept, noise in ("near", 1, 0.01), ("bad", 0, 1):
                q = kept * data[place] + noise * rng.standard_normal(data[place].shape)
                starts[name] = solve(None, *data[:place], q.astype(settings[1]), *data[place + 1 :])
            contenders = {name: partial(solve, z0, *data) for name, z0 in starts.items()}
            cold, near, bad = race(contenders, settings[0], streak=3)[0].values()
            print_row(model.__name__, n, 1e6 * cold / count, near / cold, bad / cold)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="*", type=int, default=[8, 16, 32, 64])
    parser.add_argument(
        "--programs", nargs="*", default=["8x8", "8x32", "32x32", "64x64", "64x256"]
    )
    parser.add_argument("--starts", nargs="*", type=int, default=[12, 40])
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--repeats", type=int, default=5)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    jax.config.update("jax_enable_x64", True)  # as Moreau would
    settings = options.repeats, np.float32 if options.float32 else np.float64
    describe_machine("qpax", "moreau")
    if options.sizes:
        time_models(rng, options.sizes, *settings)
    if options.programs:
        shapes = [tuple(map(int, each.split("x"))) for each in options.programs]
        time_programs(rng, shapes, *settings)
    if options.starts:
        time_starts(rng, options.starts, *settings)


if __name__ == "__main__":
    main()
