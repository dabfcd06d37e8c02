"""The equilibrium of manufacturers, retailers and demand markets."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._base.annotated import Labelled
from jaxcp._base.inputs import shape_error
from jaxcp._base.pytree import differentiable_only_if
from jaxcp._base.solution import Solution
from jaxcp._linalg.dense import matvec
from jaxcp._methods.base import Solver
from jaxcp._problems.lcp import LCP
from jaxcp._problems.rectangular import read
from jaxcp._solve import solve
from jaxcp.models._builder import slope_matrix, spread


class SupplyChainEquilibrium(NamedTuple):
    """For m manufacturers, r retailers and k markets."""

    shipments: Array
    """From each manufacturer to each retailer, (m, r)."""
    sales: Array
    """From each retailer to each market, (r, k)."""
    production: Array
    demand: Array
    wholesale_prices: Array
    """What each manufacturer asks of each retailer, delivered, (m, r)."""
    retail_prices: Array
    market_prices: Array
    """What consumers pay in each market, the cost of delivery included."""
    solution: Solution


class SupplyChain(Labelled):
    """A three-tier network with quadratic costs and linear demand (Nagurney, Dong and Zhang).

    Each marginal cost is `cost + slope * quantity`. A link is used only if the price at its end
    covers the price at its start and the marginal cost on the way. A retailer sells no more than
    it receives, and a market with a positive price takes exactly its demand.

    A scalar stands for equal entries. A slope that may be a matrix then holds the effect of each
    firm's quantity, or each market's price, on every other.

    Args:
        shipping_cost: From each manufacturer to each retailer, shape (m, r).
        delivery_cost: From each retailer to each market, shape (r, k).
        demand: In each market at a price of zero, shape (k,).
        demand_slope: The fall in demand per unit of price, shape (k,) or (k, k).
        production_cost: Shape (m,).
        production_slope: Shape (m,) or (m, m).
        shipping_slope: Shape (m, r).
        handling_cost: Of each retailer, on all that it receives, shape (r,).
        handling_slope: Shape (r,) or (r, r).
        delivery_slope: Shape (r, k).
    """

    _dimensions: ClassVar = {
        **dict.fromkeys(["shipping_cost", "shipping_slope"], "mr"),
        **dict.fromkeys(["delivery_cost", "delivery_slope"], "rk"),
        **{"production_cost": "m", "handling_cost": "r", "demand": "k"},
        **{"production_slope": "mm", "handling_slope": "rr", "demand_slope": "kk"},
    }

    shipping_cost: Array
    delivery_cost: Array
    demand: Array
    demand_slope: Array
    production_cost: Array
    production_slope: Array
    shipping_slope: Array
    handling_cost: Array
    handling_slope: Array
    delivery_slope: Array

    def __init__(
        self,
        *,
        shipping_cost: Any,
        delivery_cost: Any,
        demand: Any,
        demand_slope: Any,
        production_cost: Any = 0.0,
        production_slope: Any = 0.0,
        shipping_slope: Any = 0.0,
        handling_cost: Any = 0.0,
        handling_slope: Any = 0.0,
        delivery_slope: Any = 0.0,
    ) -> None:
        arrays = read(
            {
                "shipping_cost": shipping_cost,
                "delivery_cost": delivery_cost,
                "demand": demand,
                "demand_slope": demand_slope,
                "production_cost": production_cost,
                "production_slope": production_slope,
                "shipping_slope": shipping_slope,
                "handling_cost": handling_cost,
                "handling_slope": handling_slope,
                "delivery_slope": delivery_slope,
            }
        )
        inbound, outbound = arrays["shipping_cost"].shape, arrays["delivery_cost"].shape
        if len(inbound) != 2:
            raise shape_error("shipping_cost", inbound, "(manufacturers, retailers)")
        if len(outbound) != 2 or outbound[0] != inbound[1]:
            raise shape_error("delivery_cost", outbound, f"({inbound[1]}, markets)")
        tiers = {"production": inbound[0], "handling": inbound[1], "demand": outbound[1]}
        shapes = {"shipping": inbound, "delivery": outbound} | {k: (n,) for k, n in tiers.items()}
        for name, array in arrays.items():
            part, _, kind = name.partition("_")
            if kind == "slope" and part in tiers:
                self._assign(**{name: slope_matrix(name, array, tiers[part])})
            else:
                self._assign(**{name: spread(name, array, shapes[part])})

    @property
    def problem(self) -> LCP:
        """In the shipments, the sales, the retail prices and the market prices, in that order."""
        return LCP(*_affine_conditions(self))

    def solve(self, solver: Solver | None = None, **options: Any) -> SupplyChainEquilibrium:
        """The equilibrium, differentiable in all the data. The options are those of `solve`."""
        return _equilibrium(self, solve(self.problem, solver, **options))

    def _split(self, z: Array) -> list[Array]:
        (m, r), k = self.shipping_cost.shape, len(self.demand)
        shipments, sales, *prices = jnp.split(z, [m * r, (m + k) * r, (m + k + 1) * r])
        return [shipments.reshape(m, r), sales.reshape(r, k), *prices]

    def _wholesale_prices(self, shipments: Array) -> Array:
        at_the_gate = self.production_cost + matvec(self.production_slope, shipments.sum(axis=1))
        return at_the_gate[:, None] + self.shipping_cost + self.shipping_slope * shipments

    def _conditions(self, z: Array) -> Array:
        shipments, sales, retail, market = self._split(z)
        received = shipments.sum(axis=0)
        handling = self.handling_cost + matvec(self.handling_slope, received)
        parts = (
            self._wholesale_prices(shipments) + (handling - retail)[None, :],
            retail[:, None] + self.delivery_cost + self.delivery_slope * sales - market[None, :],
            received - sales.sum(axis=1),
            sales.sum(axis=0) - self.demand + matvec(self.demand_slope, market),
        )
        return jnp.concatenate([part.ravel() for part in parts])


@jax.jit
def _affine_conditions(chain: SupplyChain) -> tuple[Array, Array]:
    (m, r), k = chain.shipping_cost.shape, len(chain.demand)
    origin = jnp.zeros((m + k + 1) * r + k, chain.demand.dtype)
    return jax.jacfwd(chain._conditions)(origin), chain._conditions(origin)


@jax.jit
def _equilibrium(chain: SupplyChain, solution: Solution) -> SupplyChainEquilibrium:
    shipments, sales, retail, market = chain._split(solution.z)
    chain = differentiable_only_if(solution.success, chain)
    return SupplyChainEquilibrium(
        shipments=shipments,
        sales=sales,
        production=shipments.sum(axis=1),
        demand=chain.demand - matvec(chain.demand_slope, market),
        wholesale_prices=chain._wholesale_prices(shipments),
        retail_prices=retail,
        market_prices=market,
        solution=solution,
    )
