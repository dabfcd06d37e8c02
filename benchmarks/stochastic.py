"""StochasticLCP against SciPy's least_squares and SLSQP, on one merit function.

SciPy gets the merit without slacks and with analytic derivatives, and starts at or near zero.
Every answer is valued by the NumPy merit below. Times are medians, which leaves out compilation.
"""

from statistics import median

import jax
import numpy as np
from harness import describe_machine, print_header, print_row, seconds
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


def planted(n, count):
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((n, n)), rng.random((count, n, n))
    x = np.where(rng.random(n) < 0.5, rng.uniform(0.5, 2, n), 0)
    M = A @ A.T / n + 0.1 * np.eye(n) + B - B[::-1]
    return jaxcp.StochasticLCP(M, np.where(x > 0, 0, rng.random((count, n))) - M @ x)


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


if __name__ == "__main__":
    describe_machine("scipy")
    print_header("problem", "method", "ms", "times the default's", "theta")
    compare("refinery, 3,465 scenarios", jaxcp.models.Refinery.example().problem, 7)
    compare("Murty, n = 400", murty(400), 3)
    for count, repeats in (1000, 3), (10_000, 1):
        compare(f"planted, n = 30, {count:,} scenarios", planted(30, count), repeats)
