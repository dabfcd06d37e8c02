"""StochasticLCP against SciPy's least_squares and SLSQP, on one merit function, and at scale.

python benchmarks/stochastic.py [peers] [scenarios] [batch]

SciPy gets the merit without slacks and with analytic derivatives, and starts at or near zero.
Every answer is valued by the NumPy merit below. Times are medians, which leaves out compilation.
"""

import sys
from functools import partial
from statistics import median

import jax
import numpy as np
from harness import describe_machine, print_header, print_row, race, seconds
from scipy.optimize import least_squares, minimize

import jaxcp

jax.config.update("jax_enable_x64", True)

FEASIBLE = jaxcp.FeasibleLevenbergMarquardt()


class Merit:
    """theta for p = 2 and weight 1/2."""

    def __init__(self, M, q, probabilities):
        self.rows, self.offsets = M.reshape(-1, q.shape[1]), q.ravel()
        self.M, self.q = np.tensordot(probabilities, M, 1), probabilities @ q

    def pairs(self, x):
        """The two residuals of each pair, and their slopes in x and in the mean f."""
        f = self.M @ x + self.q
        length, both = np.maximum(np.hypot(x, f), 1e-300), (x > 0) & (f > 0)
        parts = (
            [length - x - f, both * x * f],
            [x / length - 1, both * f],
            [f / length - 1, both * x],
        )
        return np.array(parts) / 2

    def residuals(self, x):
        return np.append(self.pairs(x)[0], np.minimum(self.rows @ x + self.offsets, 0))

    def jacobian(self, x):
        _, by_x, by_f = self.pairs(x)
        paired = [np.diag(a) + b[:, None] * self.M for a, b in zip(by_x, by_f, strict=True)]
        return np.concatenate([*paired, (self.rows @ x + self.offsets < 0)[:, None] * self.rows])

    def value_and_gradient(self, x):
        (r, by_x, by_f), short = self.pairs(x), np.minimum(self.rows @ x + self.offsets, 0)
        gradient = (r * by_x).sum(axis=0) + (r * by_f).sum(axis=0) @ self.M + short @ self.rows
        return (np.sum(r**2) + short @ short) / 2, gradient


def with_least_squares(data):
    merit = Merit(*data)
    start = np.zeros(len(merit.q)) + 0.1  # its trust region cannot grow from a corner
    return least_squares(merit.residuals, start, merit.jacobian, (0, np.inf), max_nfev=200).x


def with_slsqp(data):
    merit = Merit(*data)
    n, options = len(merit.q), {"ftol": 1e-12, "maxiter": 500}
    function, bounds = merit.value_and_gradient, [(0, None)] * n
    return minimize(
        function, np.zeros(n), jac=True, bounds=bounds, method="SLSQP", options=options
    ).x


def murty(n):
    M = [np.triu(np.full((n, n), 2.0), 1) + (0.5 + w) * np.eye(n) for w in (0, 1)]
    return jaxcp.StochasticLCP(np.array(M), np.array([np.full(n, w - 1.5) for w in (0, 1)]))


def planted(n, count, noise=0.0, shared=False, seed=0):
    """The scenarios have a common solution, unless there is noise in q."""
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((n, n)), np.where(rng.random(n) < 0.5, rng.uniform(0.5, 2, n), 0)
    M = A @ A.T / n + 0.1 * np.eye(n)
    if not shared:
        B = rng.random((count, n, n))
        M = M + B - B[::-1]
    q = np.where(x > 0, 0, rng.random((count, n))) - M @ x
    return jaxcp.StochasticLCP(M, q + noise * rng.standard_normal(q.shape))


def compare(name, problem, scipy_repeats):
    data = [np.asarray(array) for array in (problem.M, problem.q, problem.probabilities)]
    solve = jax.jit(lambda problem, solver: jaxcp.solve(problem, solver).z)
    contenders = {
        "default": (lambda: solve(problem, None), 21),
        "FeasibleLevenbergMarquardt": (lambda: solve(problem, FEASIBLE), 5),
        "SLSQP": (lambda: with_slsqp(data), scipy_repeats),
        "least_squares": (lambda: with_least_squares(data), scipy_repeats),
    }
    times, answers = {}, {}
    # Not in turns: after a SciPy call its BLAS threads spin on, and slow whatever comes next.
    for method, (work, repeats) in contenders.items():
        runs = [seconds(work) for _ in range(repeats)]
        times[method], answers[method] = median(run[0] for run in runs), runs[-1][1]
    for method, x in answers.items():
        theta = Merit(*data).value_and_gradient(np.asarray(x))[0]
        print_row(
            name, method, 1e3 * times[method], times[method] / times["default"], f"{theta:.8g}"
        )


def peers():
    print_header("problem", "method", "ms", "times the default's", "theta")
    compare("refinery, 3,465 scenarios", jaxcp.models.Refinery.example().problem, 7)
    compare("Murty, n = 400", murty(400), 3)
    compare("planted, n = 30, 1,000 scenarios", planted(30, 1000), 3)


def compiled(function, *data):
    """The function for these shapes, and its working memory in bytes."""
    program = jax.jit(function).lower(*data).compile()
    return program, program.memory_analysis().temp_size_in_bytes


def scenarios(n=10, counts=(10**3, 10**4, 10**5)):
    print_header("n = 10", *(f"ms (steps), {count:,}" for count in counts), "memory over data's")
    for name, pose, options in (
        ("common solution", lambda p: p, {}),
        ("compromise", lambda p: p, {"noise": 0.1}),
        ("compromise, shared M", lambda p: p, {"noise": 0.1, "shared": True}),
        ("expected residual", jaxcp.StochasticLCP.expected_residual, {"noise": 0.1}),
        ("expected value", jaxcp.StochasticLCP.expected_value, {"noise": 0.1}),
    ):
        cells = []
        for count in counts:
            problem = planted(n, count, **options)
            program, memory = compiled(lambda p, pose=pose: jaxcp.solve(pose(p)), problem)
            runs = [seconds(partial(program, problem)) for _ in range(3)]
            solution = runs[-1][1]
            assert solution.success or solution.status == jaxcp.Status.STATIONARY
            cells.append(f"{1e3 * median(run[0] for run in runs):.3g} ({solution.steps})")
        print_row(name, *cells, memory / (problem.M.nbytes + problem.q.nbytes))


def batch():
    """Problems that share their scenarios' matrices, under `vmap` and one by one with SLSQP."""

    def solve(M, qs):
        return jax.vmap(lambda q: jaxcp.solve(jaxcp.StochasticLCP(M, q)).z)(qs)

    print_header("problems", "scenarios", "n", "ms", "with the gradient", "SLSQP", "ratio")
    for size, count, n in (64, 800, 12), (512, 16, 8):
        base = planted(n, count)
        qs = base.q + 0.1 * np.random.default_rng(1).standard_normal((size, count, n))
        M, weights = np.asarray(base.M), np.asarray(base.probabilities)
        gradient = jax.grad(lambda *data: solve(*data).sum(), (0, 1))
        contenders = {
            "vmap": partial(jax.jit(solve), base.M, qs),
            "gradient": partial(jax.jit(gradient), base.M, qs),
        }
        times, answers = race(contenders, repeats=7)
        problems = [(M, q, weights) for q in np.asarray(qs)]
        theirs, z = race({"SLSQP": lambda data=problems: list(map(with_slsqp, data))}, repeats=3)
        np.testing.assert_allclose(answers["vmap"], z["SLSQP"], atol=1e-4)
        milliseconds = [1e3 * time for time in (times | theirs).values()]
        print_row(size, count, n, *milliseconds, theirs["SLSQP"] / times["vmap"])


if __name__ == "__main__":
    describe_machine("scipy")
    for table in peers, scenarios, batch:
        if table.__name__ in sys.argv or len(sys.argv) == 1:
            table()
            print()
