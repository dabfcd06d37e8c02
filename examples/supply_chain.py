"""Find a supply chain's equilibrium, and how much of a rise in each cost consumers would pay.

Two mills sell flour through three wholesalers to four towns. Every firm takes prices as given, and
a road carries flour only if the price at its end covers the price at its start and the haul.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxcp

jax.config.update("jax_enable_x64", True)

MILLS = ["River mill", "Hill mill"]
WHOLESALERS = ["West depot", "Central depot", "East depot"]
TOWNS = ["Westport", "Midvale", "Eastfield", "Farside"]
COSTS = jnp.array([300.0, 320.0, 15.0, 12.0, 18.0])  # $ a tonne: milling, then handling


def equilibrium(costs):
    return jaxcp.models.SupplyChain(
        production_cost=costs[:2],
        production_slope=[0.30, 0.20],
        shipping_cost=[[10, 30, 90], [85, 35, 12]],
        shipping_slope=0.15,
        handling_cost=costs[2:],
        handling_slope=0.05,
        delivery_cost=[[8, 30, 80, 120], [45, 10, 35, 75], [95, 45, 9, 30]],
        delivery_slope=0.20,
        demand=[300, 380, 320, 220],  # tonnes a week, if flour were free
        demand_slope=[0.40, 0.50, 0.42, 0.28],
    ).solve()


found = equilibrium(COSTS)
found.solution.raise_for_status()
pass_through = np.asarray(jax.jacfwd(lambda costs: equilibrium(costs).market_prices)(COSTS))
firms = MILLS + WHOLESALERS

for mill, tonnes in zip(MILLS, found.production, strict=True):
    print(f"{mill} grinds {tonnes:.0f} t a week.")
for town, price, tonnes, shares in zip(
    TOWNS, found.market_prices, found.demand, pass_through, strict=True
):
    print(
        f"{town} buys {tonnes:.0f} t at ${price:.0f}. Its price follows {firms[shares.argmax()]} "
        f"most: {100 * shares.max():.0f} cents for each $1 of cost."
    )

figure, (network, table) = plt.subplots(1, 2, figsize=(12, 4.6), layout="constrained")
heights = [np.linspace(1, 0, len(tier) + 2)[1:-1] for tier in (MILLS, WHOLESALERS, TOWNS)]
for tier, flows in enumerate([np.asarray(found.shipments), np.asarray(found.sales)]):
    for (start, end), tonnes in np.ndenumerate(flows):
        line = {"color": "C0", "lw": tonnes / 15} if tonnes else {"color": "0.8", "ls": ":"}
        network.plot([tier, tier + 1], [heights[tier][start], heights[tier + 1][end]], **line)
labels = [
    [f"{name}\n{tonnes:.0f} t" for name, tonnes in zip(MILLS, found.production, strict=True)],
    [f"{name}\n${p:.0f}/t" for name, p in zip(WHOLESALERS, found.retail_prices, strict=True)],
    [f"{name}\n${p:.0f}/t" for name, p in zip(TOWNS, found.market_prices, strict=True)],
]
for tier, (texts, levels) in enumerate(zip(labels, heights, strict=True)):
    for text, height in zip(texts, levels, strict=True):
        network.text(tier, height, text, ha="center", va="center", bbox={"fc": "white"})
network.set(
    title="Flows (width) and prices; dotted roads are unused", xlim=(-0.3, 2.3), ylim=(0.1, 0.9)
)
network.axis("off")

image = table.imshow(pass_through, cmap="Blues", vmin=0, vmax=1)
for (row, column), share in np.ndenumerate(pass_through):
    table.text(column, row, f"{share:.2f}", ha="center", va="center")
table.set_xticks(range(len(firms)), [name.replace(" ", "\n") for name in firms])
table.set_yticks(range(len(TOWNS)), TOWNS)
table.set(title="Rise in price per unit rise in cost", xlabel="firm whose cost rises")
table.set_ylabel("town")
figure.savefig("supply_chain.png", dpi=130)
