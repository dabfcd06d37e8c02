"""Compare three ways to buy crude oil before the yields and the demands are known.

The refinery turns two crudes into petrol and fuel oil. Two yields and both demands are uncertain,
which gives 3,465 scenarios. Each plan is then tried on fresh draws from the same laws. Planning for
the mean is cheap but usually falls short; the other two plans pay for safety, and all but agree.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jaxcp

jax.config.update("jax_enable_x64", True)

COSTS = np.array([2.0, 3.0])
LAWS = {
    "petrol from crude 1": stats.uniform(1.2, 1.6),
    "fuel oil lost from crude 2": stats.expon(0, 0.4),
    "petrol demand": stats.norm(180, 12),
    "fuel oil demand": stats.norm(162, 9),
}
PLANS = {
    "expected value": "expected_value",
    "expected residual": "expected_residual",
    "all scenarios": "all_scenarios",
}


def yields_and_demands(values):
    petrol, lost, *demands = (np.asarray(values[name]) for name in LAWS)
    yields = np.tile([[0.0, 6.0], [3.0, 3.4]], (len(petrol), 1, 1))
    yields[:, 0, 0] = petrol
    yields[:, 1, 1] -= lost
    return yields, np.stack(demands, axis=1)


scenarios = jaxcp.scenarios_from_marginals(LAWS, cells=[5, 9, 7, 11])
yields, demands = yields_and_demands(scenarios.values)
refinery = jaxcp.models.Refinery(
    costs=COSTS, yields=yields, demands=demands, capacity=100, probabilities=scenarios.probabilities
)
plans = {name: refinery.solve(model=model) for name, model in PLANS.items()}

rng = np.random.default_rng(0)
fresh = yields_and_demands({name: law.rvs(20_000, random_state=rng) for name, law in LAWS.items()})


def chance_of_shortage(inputs):
    return (fresh[0] @ np.asarray(inputs) < fresh[1]).any(axis=1).mean()


print(f"{'':18} crude 1  crude 2   cost  short in scenarios  short in fresh draws")
for name, plan in plans.items():
    print(
        f"{name:18} {plan.inputs[0]:7.1f} {plan.inputs[1]:8.1f} {plan.cost:6.1f}"
        f" {plan.shortage_probability:19.2%} {chance_of_shortage(plan.inputs):21.2%}"
    )

# For comparison: the mean's plan, with a safety margin on both crudes.
padded = np.linspace(1, 1.4, 41)[:, None] * np.asarray(plans["expected value"].inputs)
figure, axes = plt.subplots(figsize=(7, 4.5), layout="constrained")
risks = [100 * chance_of_shortage(inputs) for inputs in padded]
axes.plot(padded @ COSTS, risks, color="0.6", label="expected value with a safety margin")
for (name, plan), marker in zip(plans.items(), "osx", strict=True):
    axes.plot(plan.cost, 100 * chance_of_shortage(plan.inputs), marker, ms=9, mew=2, label=name)
axes.set(xlabel="cost of the crude", ylabel="chance of a shortage (%)", yscale="log")
axes.set_title("Refinery plans, tried on 20,000 fresh draws")
axes.yaxis.set_major_formatter("{x:g}")
axes.legend()
figure.savefig("refinery.png", dpi=130)
