"""A cap on the price of wheat, swept from loose to tight, beside a floor under the price of maize.

Buyers switch between the three grains, so a control on one moves the others. Demand here answers
to prices alone: a buyer who is turned away does not buy something else instead.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxcp

jax.config.update("jax_enable_x64", True)

GRAINS = ["wheat", "maize", "rice"]
MAIZE_FLOOR = 175.0


def market(wheat_cap):
    """Prices are per tonne, and quantities in thousands of tonnes."""
    return jaxcp.models.Market(
        demand=[620, 330, 380],
        demand_slope=[[2.0, -0.6, -0.3], [-0.6, 1.8, -0.2], [-0.3, -0.2, 1.0]],
        supply=[40, -40, -20],
        supply_slope=[1.2, 1.3, 0.8],
        floor=[0, MAIZE_FLOOR, 0],
        cap=[wheat_cap, np.inf, np.inf],
    )


caps = np.linspace(140, 280, 281)
solutions = jaxcp.sweep(lambda cap: market(cap).problem, caps)
solutions.raise_for_status()
prices, excess_supply = solutions.z, solutions.f

floored = caps[prices[:, 1] == MAIZE_FLOOR].max()
print(f"Left alone, wheat sells at {prices[-1, 0]:.0f} a tonne, so a higher cap does nothing.")
print(f"A cap of {floored:.0f} or less draws so many buyers from maize that it falls to its floor.")

result = market(170.0).solve()
print("\nWith the cap at 170:\n         price  traded  shortage  surplus")
for grain, *row in zip(
    GRAINS, result.prices, result.traded, result.shortage, result.surplus, strict=True
):
    print("{:6} {:7.1f} {:7.1f} {:9.1f} {:8.1f}".format(grain, *row))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(caps, prices, label=GRAINS)
left.axhline(MAIZE_FLOOR, color="C1", linestyle=":", label="floor for maize")
left.set(xlabel="cap on wheat, per tonne", ylabel="price per tonne", title="Prices")
right.plot(caps, -excess_supply[:, 0], label="shortage of wheat")
right.plot(caps, excess_supply[:, 1], label="surplus of maize")
right.set(xlabel="cap on wheat, per tonne", ylabel="thousand tonnes", title="What does not clear")
left.legend(loc="lower right", ncols=2, fontsize=8)
right.legend()
figure.savefig("price_controls.png", dpi=130)
