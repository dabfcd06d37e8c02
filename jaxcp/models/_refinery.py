"""Production planning under uncertain yields and demands."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.annotated import Labelled
from jaxcp._base.inputs import on_device, shape_error
from jaxcp._base.precision import relative_tolerance
from jaxcp._base.pytree import differentiable_only_if
from jaxcp._base.solution import Solution
from jaxcp._base.status import Status
from jaxcp._linalg.dense import matvec
from jaxcp._methods.base import Solver
from jaxcp._problems.discretise import scenarios_from_marginals
from jaxcp._problems.rectangular import read, vector
from jaxcp._problems.stochastic import StochasticLCP
from jaxcp._solve import solve

_MODELS = "all_scenarios", "expected_value", "expected_residual"


class RefineryPlan(NamedTuple):
    inputs: Array
    """How much of each raw material to buy."""
    cost: Array
    product_prices: Array
    """The multipliers of the demands: for the expected-value plan, their marginal costs."""
    capacity_price: Array
    shortages: Array
    """The unmet demand for each product in each scenario, shape (s, products)."""
    shortage_probability: Array
    """The chance that some demand is not met."""
    solution: Solution


class Refinery(Labelled):
    """Buy raw materials u at least cost, within a capacity, so that `yields @ u` meets demand.

    The purchase comes before the yields and demands are known. The optimality conditions of each
    scenario's linear program make one `StochasticLCP`.

    Args:
        costs: Per unit of each raw material, shape (materials,).
        yields: Of each product per unit of each material, shape (products, materials), or
            (s, products, materials) if they vary.
        demands: Shape (products,), or (s, products) if they vary.
        capacity: The most raw material that can be processed in all.
        probabilities: Shape (s,). None makes them equal.
    """

    _dimensions: ClassVar = {"costs": "m", "yields": "pm", "demands": "sp"}

    costs: Array
    yields: Array
    demands: Array
    capacity: Array
    probabilities: Array | None

    def __init__(
        self, *, costs: Any, yields: Any, demands: Any, capacity: Any, probabilities: Any = None
    ) -> None:
        required = {"costs": costs, "yields": yields, "demands": demands, "capacity": capacity}
        costs, yields, demands, capacity, weights = read(
            required, probabilities=probabilities
        ).values()
        if yields.ndim not in (2, 3):
            raise shape_error("yields", yields.shape, "([s,] products, materials)")
        products, materials = yields.shape[-2:]
        count = len(yields) if yields.ndim == 3 else len(demands) if demands.ndim == 2 else 1
        if demands.shape not in ((products,), (count, products)):
            raise shape_error("demands", demands.shape, f"({products},) or ({count}, {products})")
        if capacity.shape:
            raise shape_error("capacity", capacity.shape, "a scalar")
        self._assign(
            costs=vector("costs", costs, materials),
            yields=on_device(yields),
            demands=jnp.broadcast_to(on_device(demands), (count, products)),
            capacity=on_device(capacity),
            probabilities=None if weights is None else vector("probabilities", weights, count),
        )

    @classmethod
    def example(cls, cells: Any = (5, 9, 7, 11)) -> Self:
        """Two crudes and two products, with two uncertain yields and two uncertain demands.

        `cells` is the number of values that each of the four takes.
        """
        from scipy import stats  # noqa: PLC0415  # slow to import

        laws = [stats.uniform(-0.8, 1.6), stats.expon(0, 0.4), stats.norm(0, 12), stats.norm(0, 9)]
        values, probabilities = scenarios_from_marginals(laws, cells)
        w, ones = values.T, jnp.ones_like(probabilities)
        return cls(
            costs=[2, 3],
            yields=jnp.stack([2 + w[0], 6 * ones, 3 * ones, 3.4 - w[1]], axis=1).reshape(-1, 2, 2),
            demands=jnp.stack([180 + w[2], 162 + w[3]], axis=1),
            capacity=100,
            probabilities=probabilities,
        )

    @property
    def problem(self) -> StochasticLCP:
        """In the inputs, the price of capacity and the prices of the products, in that order."""
        M, q = _conditions(self)
        return StochasticLCP(M, q, self.probabilities)

    def solve(
        self, solver: Solver | None = None, *, model: str = "all_scenarios", **options: Any
    ) -> RefineryPlan:
        """A plan, differentiable in all the data. The options are those of `solve`.

        Args:
            solver: As for `solve`.
            model: "expected_value" plans for the mean, "expected_residual" minimises the mean
                violation, and "all_scenarios" is the compromise that tries to serve them all.
        """
        if model not in _MODELS:
            raise ValueError(f"model must be one of {_MODELS}, but is {model!r}")
        problem = self.problem
        posed = problem if model == "all_scenarios" else getattr(problem, model)()
        return _plan(self, problem.probabilities, solve(posed, solver, **options))


@jax.jit
def _conditions(refinery: Refinery) -> tuple[Array, Array]:
    def matrix(yields: Array) -> Array:
        G = jnp.concatenate([-jnp.ones_like(yields[:1]), yields])
        corners = [jnp.zeros((size, size), G.dtype) for size in G.shape]
        return jnp.block([[corners[1], -G.T], [G, corners[0]]])

    M = (jax.vmap(matrix) if refinery.yields.ndim == 3 else matrix)(refinery.yields)
    fixed = jnp.append(refinery.costs, refinery.capacity)
    return M, jax.vmap(lambda demands: jnp.concatenate([fixed, -demands]))(refinery.demands)


@jax.jit
def _plan(refinery: Refinery, probabilities: Array, solution: Solution) -> RefineryPlan:
    answered = solution.success | (solution.status == Status.STATIONARY)
    refinery, probabilities = differentiable_only_if(answered, (refinery, probabilities))
    materials = len(refinery.costs)
    inputs, prices = solution.z[:materials], solution.z[materials:]
    output = matvec(refinery.yields, inputs).reshape(-1, refinery.demands.shape[1])
    unmet = refinery.demands - output
    short = unmet > 2 * relative_tolerance(unmet.dtype) * jnp.abs(refinery.demands)
    return RefineryPlan(
        inputs=inputs,
        cost=(refinery.costs * inputs).sum(),
        product_prices=prices[1:],
        capacity_price=prices[0],
        shortages=jnp.where(short, unmet, 0),
        shortage_probability=jnp.where(short.any(axis=1), probabilities, 0).sum(),
        solution=solution,
    )
