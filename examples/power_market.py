"""Nodal prices in a power market, over many demand scenarios, and what its line limits cost.

Plants with rising marginal costs serve a fixed demand at each bus. Power follows the differences
of the voltage angles, as in the DC approximation, and no line may carry more than its limit. The
market meets demand at least cost, and the price at a bus is the cost of one more unit there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay

import jaxcp

jax.config.update("jax_enable_x64", True)


class Network(NamedTuple):
    ends: np.ndarray
    """The two buses of each line."""
    susceptance: np.ndarray
    limits: np.ndarray
    demand: np.ndarray
    cost: np.ndarray
    """Of the first unit at each bus. It rises by `slope` for each further one."""
    slope: np.ndarray
    capacity: np.ndarray


def generate(buses, seed=0):
    """Lines join neighbouring towns. One in five has a cheap plant, the rest a dear one."""
    rng = np.random.default_rng(seed)
    places = rng.random((buses, 2))
    corners = np.sort(Delaunay(places).simplices, axis=1)
    ends = np.unique(np.concatenate([corners[:, :2], corners[:, 1:]]), axis=0)
    lengths = np.linalg.norm(np.subtract(*places[ends.T]), axis=1) * buses**0.5
    is_cheap = rng.random(buses) < 0.2
    return Network(
        ends=ends,
        susceptance=10 / (0.3 + lengths),
        limits=rng.uniform(0.5, 2.5, len(ends)),
        demand=rng.uniform(0.2, 1.8, buses),
        cost=np.where(is_cheap, rng.uniform(10, 40, buses), rng.uniform(80, 120, buses)),
        slope=rng.uniform(1, 3, buses),
        capacity=np.where(is_cheap, 8.0, 3.0),
    )


def market(network, demand, limits):
    """In outputs, angles and flows: each bus balances, and each flow follows its angles."""
    buses, lines = len(network.demand), len(network.ends)
    each = sp.eye_array(buses, format="csr")
    leaves = each[network.ends[:, 0]] - each[network.ends[:, 1]]
    drop = sp.diags_array(network.susceptance) @ leaves[:, 1:]  # the first bus has angle zero
    costless, angles = np.zeros(buses - 1 + lines), np.full(buses - 1, np.inf)
    return jaxcp.QP(
        P=sp.diags_array(np.r_[network.slope, costless]),
        q=np.r_[network.cost, costless],
        A=sp.block_array([[each, None, -leaves.T], [None, drop, -sp.eye_array(lines)]]),
        b=jnp.concatenate([demand, np.zeros(lines)]),
        lower=jnp.concatenate([np.zeros(buses), -angles, -limits]),
        upper=jnp.concatenate([network.capacity, angles, limits]),
    )


def prices_of(network, solution):
    return -solution.multipliers.equality[..., : len(network.demand)]


def main():
    network = generate(300)
    demands = network.demand * np.random.default_rng(1).lognormal(0, 0.15, (16, 300))

    def mean_price(limits):
        """What consumers pay for a unit, over all scenarios."""
        solutions = jax.vmap(lambda demand: jaxcp.solve(market(network, demand, limits)))(demands)
        return (prices_of(network, solutions) * demands).sum() / demands.sum(), solutions

    (price, solutions), slopes = jax.value_and_grad(mean_price, has_aux=True)(network.limits)
    solutions.raise_for_status()
    prices = np.asarray(prices_of(network, solutions))
    print(f"{solutions.z.shape[1]} unknowns in each of {len(demands)} scenarios")
    print(f"mean price {price:.2f}; at single buses from {prices.min():.2f} to {prices.max():.2f}")
    print("line   buses       limit   change in the mean price for a unit more")
    for line in np.argsort(slopes)[:5]:
        tail, head = network.ends[line]
        print(f"{line:4}   {tail:3} - {head:3}   {network.limits[line]:5.2f}   {slopes[line]:7.3f}")


if __name__ == "__main__":
    main()
