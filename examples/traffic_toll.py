"""Tune the toll on a bridge that makes everyone's journey longer.

Commuters choose among three routes until no route in use costs more than another (Wardrop's
equilibrium). One route takes a bridge between the two main roads, and so crowds the narrow part of
both. The derivative of the equilibrium leads to the toll with the shortest average journey.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcp

jax.config.update("jax_enable_x64", True)

DEMAND = 4000.0  # vehicles an hour
MINUTES_PER_DOLLAR = 3.0
ROADS = {  # minutes when empty, and capacity in vehicles an hour
    "north street": (10.0, 1800.0),
    "north highway": (30.0, 4000.0),
    "south highway": (32.0, 4000.0),
    "south street": (10.0, 2000.0),
    "bridge": (3.0, 2500.0),
}
ROUTES = {
    "north": ["north street", "north highway"],
    "south": ["south highway", "south street"],
    "bridge": ["north street", "bridge", "south street"],
}


def journey_times(flows):
    """Minutes on each route, with the Bureau of Public Roads' formula for each road."""
    minutes = {}
    for road, (empty, capacity) in ROADS.items():
        traffic = sum(flows[route] for route in ROUTES if road in ROUTES[route])
        minutes[road] = empty * (1 + 0.15 * (traffic / capacity) ** 4)
    return {route: sum(minutes[road] for road in roads) for route, roads in ROUTES.items()}


def conditions(z, toll):
    """A route has flow only if it costs no more than the cheapest, and all demand is served."""
    costs = journey_times(z["flow"])
    costs["bridge"] += MINUTES_PER_DOLLAR * toll
    return {
        "flow": {route: cost - z["cheapest"] for route, cost in costs.items()},
        "cheapest": sum(z["flow"].values()) - DEMAND,
    }


def equilibrium(toll):
    return jaxcp.MCP(conditions, args=(toll,))


def average_journey(flows):
    times = journey_times(flows)
    return sum(flows[route] * times[route] for route in ROUTES) / DEMAND


START = {"flow": dict.fromkeys(ROUTES, DEMAND / 3), "cheapest": 40.0}


def outcome(toll):
    solution = jaxcp.solve(equilibrium(toll), z0=START)
    return average_journey(solution.z["flow"]), solution


outcome_and_slope = jax.jit(jax.value_and_grad(outcome, has_aux=True))
toll, trail = 0.0, []
for _ in range(40):
    (minutes, solution), slope = outcome_and_slope(toll)
    solution.raise_for_status()
    trail.append((toll, float(minutes), float(solution.z["flow"]["bridge"])))
    if abs(slope) < 1e-3:
        break
    toll = max(toll - 0.3 * float(slope), 0.0)

for name, (toll, minutes, crossing) in ("No toll", trail[0]), ("Best toll", trail[-1]):
    print(f"{name + ':':11}${toll:.2f}, average journey {minutes:.1f} minutes, ", end="")
    print(f"{crossing:.0f} vehicles an hour on the bridge")
print(f"The toll saves {(trail[0][1] - trail[-1][1]) * DEMAND / 60:.0f} vehicle-hours each hour.")

tolls = np.linspace(0, 6, 241)
swept = jaxcp.sweep(equilibrium, tolls, z0=START)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
jaxcp.plot.sweep(tolls, swept, swept.z["flow"], ax=left)
left.set(xlabel="toll ($)", ylabel="vehicles an hour", title="Flow on each route")
right.plot(*np.transpose(trail)[:2], "o", color="C3", label="gradient descent", zorder=3)
jaxcp.plot.sweep(tolls, swept, average_journey(swept.z["flow"]), ax=right)
right.set(xlabel="toll ($)", ylabel="minutes", title="Average journey")
figure.savefig("traffic_toll.png", dpi=120)
print("Saved traffic_toll.png")
