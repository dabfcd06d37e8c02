"""An American put and its Greeks: one tridiagonal LCP a time step, batched over strikes.

The put is worth at least its payoff. Where it is worth more, the holder waits and the
Black-Scholes equation holds. Implicit time steps turn that into an LCP, and `jax.grad` through all
of them gives vega and rho.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

import jaxcp

SPOT, RATE, VOLATILITY, MATURITY = 100.0, 0.05, 0.25, 1.0
POINTS, STEPS, SPACING = 601, 100, 0.004
STRIKES = np.linspace(80, 130, 21)

# The grid is even in the logarithm of the share price, with today's price in the middle.
MIDDLE = POINTS // 2
SHARES = SPOT * np.exp(SPACING * (np.arange(POINTS) - MIDDLE))
# The two ends keep their payoff, so only the inner rows have neighbours.
INNER, ALL = np.arange(1, POINTS - 1), np.arange(POINTS)
# As a JAX array made outside jit, the pattern is known while tracing.
PATTERN = jnp.array(np.c_[np.r_[INNER, ALL, INNER], np.r_[INNER - 1, ALL, INNER + 1]])


def put_values(strike, volatility, rate):
    """The put's value today at each share price, and whether every time step was solved."""
    payoff, dt = jnp.maximum(strike - SHARES, 0), MATURITY / STEPS
    diffusion = volatility**2 / 2 / SPACING**2
    drift = (rate - volatility**2 / 2) / 2 / SPACING
    side = jnp.ones(POINTS - 2)
    centre = jnp.pad((2 * diffusion + rate) * side, 1)

    def step(values, inertia):
        """Second-order backward differences; an inertia of zero makes it Euler's step."""
        now, before = values
        entries = [
            (drift - diffusion) * side,
            centre + (1 + inertia) / dt,
            -(drift + diffusion) * side,
        ]
        M = BCOO((jnp.concatenate(entries), PATTERN), shape=(POINTS, POINTS))
        q = (inertia * before - (1 + 2 * inertia) * now) / dt
        solution = jaxcp.solve(jaxcp.LCP(M, q, lower=payoff), z0=now)
        return (solution.z, now), solution.success

    (values, _), solved = jax.lax.scan(step, (payoff, payoff), np.r_[0, np.full(STEPS - 1, 0.5)])
    return values, solved.all()


@jax.jit
@jax.vmap
def greeks(strike):
    def price(volatility, rate):
        values, solved = put_values(strike, volatility, rate)
        return values[MIDDLE], (values, solved)

    (vega, rho), (values, solved) = jax.grad(price, (0, 1), has_aux=True)(VOLATILITY, RATE)
    below, here, above = values[MIDDLE - 1 : MIDDLE + 2]
    slope, bend = (above - below) / 2 / SPACING, (above - 2 * here + below) / SPACING**2
    exercised = (values <= strike - SHARES) & (strike > SHARES)
    return {
        "price": here,
        "delta": slope / SPOT,
        "gamma": (bend - slope) / SPOT**2,
        "vega": vega,
        "rho": rho,
        "exercise below": jnp.where(exercised, SHARES, 0).max(),
        "values": values,
        "solved": solved,
    }


def main():
    import matplotlib.pyplot as plt

    jax.config.update("jax_enable_x64", True)
    result = greeks(STRIKES)
    assert result["solved"].all()

    print(f"One-year American puts, share {SPOT:g}, volatility {VOLATILITY:.0%}, rate {RATE:.0%}")
    columns = ["price", "delta", "gamma", "vega", "rho", "exercise below"]
    print("strike", *(f"{name:>9}" for name in columns))
    for i in range(0, len(STRIKES), 4):
        print(f"{STRIKES[i]:6g}", *(f"{result[name][i]:9.3f}" for name in columns))

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    i = np.searchsorted(STRIKES, SPOT)
    left.plot(SHARES, result["values"][i], label="value")
    left.plot(SHARES, np.maximum(STRIKES[i] - SHARES, 0), "k--", linewidth=1, label="payoff")
    left.axvspan(0, result["exercise below"][i], color="0.9", label="exercise now")
    left.set(xlim=(50, 160), ylim=(-1, 52), xlabel="share price", ylabel="value of the put")
    left.set_title(f"Strike {STRIKES[i]:g}")
    right.plot(STRIKES, result["vega"], label="vega, per unit of volatility")
    right.plot(STRIKES, result["rho"], label="rho, per unit of interest rate")
    right.set(xlabel="strike", ylabel="change in the price", title="Greeks by jax.grad")
    left.legend()
    right.legend()
    figure.savefig("american_option.png", dpi=130)


if __name__ == "__main__":
    main()
