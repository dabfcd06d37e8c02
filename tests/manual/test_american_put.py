"""The example's American puts against a binomial tree."""

import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "american_option.py"))


def binomial_put(strike, volatility, steps):
    """Cox, Ross and Rubinstein's tree."""
    dt = EXAMPLE["MATURITY"] / steps
    up, growth = np.exp(volatility * np.sqrt(dt)), np.exp(EXAMPLE["RATE"] * dt)
    chance = (growth - 1 / up) / (up - 1 / up)
    shares = EXAMPLE["SPOT"] * up ** np.arange(-steps, steps + 1, 2)
    values = np.maximum(strike - shares, 0)
    for _ in range(steps):
        shares = shares[:-1] * up
        waiting = (chance * values[1:] + (1 - chance) * values[:-1]) / growth
        values = np.maximum(waiting, strike - shares)
    return values[0]


@pytest.mark.slow
def test_price_and_vega_over_strikes():
    strikes, volatility, bump = np.array([90.0, 100.0, 115.0]), EXAMPLE["VOLATILITY"], 0.005
    result = EXAMPLE["greeks"](strikes)
    assert result["solved"].all()

    def tree(volatility):
        """Odd and even numbers of steps err in opposite directions."""
        return np.mean([[binomial_put(k, volatility, n) for k in strikes] for n in (3000, 3001)], 0)

    np.testing.assert_allclose(result["price"], tree(volatility), rtol=1e-3)
    vega = (tree(volatility + bump) - tree(volatility - bump)) / (2 * bump)
    np.testing.assert_allclose(result["vega"], vega, rtol=3e-3)
