"""A spatial market of 3,720 unknowns, written in Pyomo and as a vectorised MCP.

    python benchmarks/pyomo_market.py [congestion]

Each statement runs in a process of its own, and building the Pyomo model is not timed. With
congestion, such as 0.01, the cost of a route rises with its flow.
"""

import json
import subprocess
import sys

import jax
import numpy as np
import pyomo.environ as pyo
from harness import describe_machine, print_header, print_row, race, seconds
from pyomo.mpec import Complementarity, complements

import jaxcp
import jaxcp.pyomo

jax.config.update("jax_enable_x64", True)

COUNT, CONGESTION = 60, float(sys.argv[1]) if len(sys.argv) > 1 else 0.0
rng = np.random.default_rng(0)
MILLS, TOWNS = rng.uniform(0, 10, (2, COUNT, 2))
HAUL = np.linalg.norm(MILLS[:, None] - TOWNS, axis=-1)
SUPPLY, DEMAND = rng.uniform(1, 3, COUNT), rng.uniform(20, 60, COUNT)


def conditions(z, demand):
    return {
        "flow": z["gate"][:, None] + HAUL + CONGESTION * z["flow"] - z["price"],
        "gate": SUPPLY * z["gate"] - z["flow"].sum(axis=1),
        "price": z["flow"].sum(axis=0) - demand * (1 + z["price"]) ** -0.8,
    }


def pyomo_model():
    m = pyo.ConcreteModel()
    m.regions = pyo.RangeSet(0, COUNT - 1)
    m.demand = pyo.Param(m.regions, initialize=dict(enumerate(DEMAND)), mutable=True)
    m.flow, m.gate, m.price = pyo.Var(m.regions, m.regions), pyo.Var(m.regions), pyo.Var(m.regions)

    def arbitrage(m, i, j):
        cost = m.gate[i] + HAUL[i, j] + CONGESTION * m.flow[i, j]
        return complements(m.flow[i, j] >= 0, cost >= m.price[j])

    def selling(m, i):
        return complements(m.gate[i] >= 0, SUPPLY[i] * m.gate[i] >= sum(m.flow[i, :]))

    def buying(m, j):
        wanted = m.demand[j] * (1 + m.price[j]) ** -0.8
        return complements(m.price[j] >= 0, sum(m.flow[:, j]) >= wanted)

    m.arbitrage = Complementarity(m.regions, m.regions, rule=arbitrage)
    m.selling = Complementarity(m.regions, rule=selling)
    m.buying = Complementarity(m.regions, rule=buying)
    return m


def contenders():
    """Each solves from zero, and returns the prices."""
    model, solver, kept = pyomo_model(), pyo.SolverFactory("jaxcp"), []
    start = {"flow": 0 * HAUL, "gate": 0 * SUPPLY, "price": 0 * DEMAND}

    def prices(solution):
        solution.raise_for_status()
        return solution.z["price"]

    def factory():
        for variable in model.component_data_objects(pyo.Var):
            variable.value = None
        pyo.assert_optimal_termination(solver.solve(model))
        return np.array(list(model.price[:].value))

    def converted():
        if not kept:
            kept.append(jaxcp.pyomo.convert(model))
        return prices(jaxcp.solve(kept[0].problem(demand=DEMAND), z0=kept[0].z0))

    return {
        "MCP": lambda: prices(jaxcp.solve(jaxcp.MCP(conditions, args=(DEMAND,)), z0=start)),
        "SolverFactory": factory,
        "convert": converted,
    }


def measure(name):
    work = contenders()[name]
    first, prices = seconds(work)
    print(json.dumps([first, race({name: work}, repeats=5)[0][name], prices.tolist()]))


def main():
    describe_machine("pyomo")
    print_header("statement", "first call (s)", "ratio", "later calls (s)", "ratio")
    peer = None
    for name in "MCP", "SolverFactory", "convert":
        command = [sys.executable, __file__, str(CONGESTION), name]
        first, later, prices = measured = json.loads(subprocess.check_output(command))
        peer = peer or measured
        np.testing.assert_allclose(prices, peer[2], rtol=1e-6)
        print_row(name, first, first / peer[0], later, later / peer[1])


if __name__ == "__main__":
    measure(sys.argv[2]) if len(sys.argv) > 2 else main()
