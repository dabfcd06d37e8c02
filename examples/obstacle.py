"""A loaded membrane between a floor and a ceiling: where it touches, and how sure that is."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Patch

import jaxcp

jax.config.update("jax_enable_x64", True)

membrane = jaxcp.models.Obstacle(
    shape=(255, 255),
    load=lambda x, y: 70 * np.sin(2 * np.pi * x) * np.sin(np.pi * y),
    lower=lambda x, y: -0.35 + 0.08 * np.cos(4 * np.pi * y),
    upper=lambda x, y: 0.3 + 0.3 * (y - 0.5),
)
result = membrane.solve()
result.solution.raise_for_status()
error = jaxcp.error_bound(membrane.problem, result.solution.z)

cell = 1 / 256**2
print(f"{result.height.size:,} unknowns, residual {result.solution.residual:.0e}")
for name, touches in ("floor", result.touches_lower), ("ceiling", result.touches_upper):
    force = abs(result.pressure[touches].sum()) * cell
    print(f"{touches.mean():.1%} of the membrane touches the {name}, with a force of {force:.2f}")
print(f"No height is further than {error.upper:.0e} from the exact solution on this grid")

x, y = membrane.coordinates
figure, (plan, section) = plt.subplots(
    1, 2, figsize=(9, 3.8), width_ratios=(1, 1.2), layout="constrained"
)
free = np.ma.masked_where(result.touches_lower | result.touches_upper, result.height)
lines = plan.contour(x, y, free, np.arange(-4, 5) / 10, colors="0.4", linewidths=0.6)
plan.clabel(lines, [-0.1, 0, 0.1], fontsize=7)
contacts = [("ceiling", result.touches_upper, "C1"), ("floor", result.touches_lower, "C0")]
for _, touches, colour in contacts:
    plan.contourf(x, y, touches, [0.5, 1.5], colors=[colour])
plan.legend(
    handles=[Patch(color=c, label=f"on the {name}") for name, _, c in contacts],
    loc="upper center",
    ncols=2,
    fontsize=8,
    framealpha=1,
)
row = 127
plan.axhline(y[0, row], color="k", linestyle=":", linewidth=1)
plan.set(xlabel="x", ylabel="y", aspect="equal", title="Height and contact sets")

section.plot(x[:, row], membrane.upper[:, row], "C1", linewidth=3, label="ceiling")
section.plot(x[:, row], membrane.lower[:, row], "C0", linewidth=3, label="floor")
section.plot(x[:, row], result.height[:, row], "k", label="membrane")
section.set(xlabel="x", ylabel="height", title=f"Section along y = {y[0, row]:g}")
section.legend(loc=(0.66, 0.62))
figure.savefig("obstacle.png", dpi=100)
