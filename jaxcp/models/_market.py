"""A market for several commodities whose prices are held between floors and caps."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.annotated import Labelled
from jaxcp._base.labels import axes_for
from jaxcp._base.pytree import differentiable_only_if
from jaxcp._base.solution import Solution
from jaxcp._linalg.dense import matvec
from jaxcp._methods.base import Solver
from jaxcp._problems.lcp import LCP
from jaxcp._problems.rectangular import read
from jaxcp._solve import solve
from jaxcp.models._builder import slope_matrix, spread


class MarketEquilibrium(NamedTuple):
    """Each array has an entry for each commodity."""

    prices: Array
    supply: Array
    demand: Array
    traded: Array
    """The lesser of supply and demand."""
    surplus: Array
    """What goes unsold where a floor holds the price up."""
    shortage: Array
    """What cannot be bought where a cap holds the price down."""
    solution: Solution


class Market(Labelled):
    """Linear supply and demand under price controls.

    At prices p, producers offer `supply + supply_slope @ p` and consumers want
    `demand - demand_slope @ p`. The two are equal, unless the price is at its floor, with a
    surplus, or at its cap, with a shortage.

    A scalar stands for equal entries. A slope that is a matrix holds the effect of each price on
    every commodity, so substitutes have negative entries off the diagonal of `demand_slope`.

    Args:
        demand: For each commodity at prices of zero, shape (n,).
        demand_slope: The fall in demand per unit of price, shape (n,) or (n, n).
        supply: At prices of zero, shape (n,).
        supply_slope: The rise in supply per unit of price, shape (n,) or (n, n).
        floor: The lowest price allowed, shape (n,).
        cap: The highest; it may be `inf`, or equal to the floor.
    """

    demand: Array
    demand_slope: Array
    supply: Array
    supply_slope: Array
    floor: Array
    cap: Array

    def __init__(
        self,
        *,
        demand: Any,
        demand_slope: Any,
        supply: Any = 0.0,
        supply_slope: Any = 0.0,
        floor: Any = 0.0,
        cap: Any = math.inf,
    ) -> None:
        slopes = {"demand_slope": demand_slope, "supply_slope": supply_slope}
        arrays = read({"demand": demand, "supply": supply, "floor": floor, "cap": cap} | slopes)
        size = next((len(array) for array in arrays.values() if array.ndim), 1)
        for name, array in arrays.items():
            given = (
                slope_matrix(name, array, size) if name in slopes else spread(name, array, (size,))
            )
            self._assign(**{name: given})

    @property
    def problem(self) -> LCP:
        """In the prices; its f is supply less demand."""
        slope, excess = self.supply_slope + self.demand_slope, self.supply - self.demand
        labels = {"q": axes_for(excess.shape, *self._labels.values())} if self._labels else {}
        return LCP(slope, excess, self.floor, self.cap)._note({"labels": labels})

    def solve(self, solver: Solver | None = None, **options: Any) -> MarketEquilibrium:
        """The equilibrium, differentiable in all the data. The options are those of `solve`."""
        return _equilibrium(self, solve(self.problem, solver, **options))


@jax.jit
def _equilibrium(market: Market, solution: Solution) -> MarketEquilibrium:
    market, prices = differentiable_only_if(solution.success, market), solution.z
    supply = market.supply + matvec(market.supply_slope, prices)
    demand = market.demand - matvec(market.demand_slope, prices)
    surplus = jnp.where((prices <= market.floor) & (solution.f > 0), solution.f, 0)
    shortage = jnp.where((prices >= market.cap) & (solution.f < 0), -solution.f, 0)
    traded = jnp.where(shortage > 0, supply, demand)
    return MarketEquilibrium(prices, supply, demand, traded, surplus, shortage, solution)
