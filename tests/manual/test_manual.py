"""Run the examples, and the Python blocks of the README and docs, under JAX's default settings.

They share a process, and with it the solvers that they compile.
"""

import re
import runpy
import textwrap
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

pytestmark = pytest.mark.manual

ROOT = Path(__file__).resolve().parents[2]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
EXAMPLES = sorted(ROOT.glob("examples/*.py"))
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text(encoding="utf-8")
]
DEFAULTS = {
    "jax_enable_x64": False,
    "jax_numpy_dtype_promotion": "standard",
    "jax_numpy_rank_promotion": "allow",
}


@pytest.fixture(autouse=True)
def _as_a_reader(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    strict = {name: jax.config.values[name] for name in [*DEFAULTS, "jax_compilation_cache_dir"]}
    for name, value in DEFAULTS.items():
        jax.config.update(name, value)
    yield
    for name, value in strict.items():
        jax.config.update(name, value)
    plt.close("all")


def binomial_put(example, strike, volatility, steps):
    """Cox, Ross and Rubinstein's tree."""
    dt = example["MATURITY"] / steps
    up, growth = np.exp(volatility * np.sqrt(dt)), np.exp(example["RATE"] * dt)
    chance = (growth - 1 / up) / (up - 1 / up)
    shares = example["SPOT"] * up ** np.arange(-steps, steps + 1, 2)
    values = np.maximum(strike - shares, 0)
    for _ in range(steps):
        shares = shares[:-1] * up
        waiting = (chance * values[1:] + (1 - chance) * values[:-1]) / growth
        values = np.maximum(waiting, strike - shares)
    return values[0]


def check_puts_against_a_tree(example):
    chosen, volatility, bump = [4, 8, 14], example["VOLATILITY"], 0.005
    strikes, result = example["STRIKES"][chosen], example["greeks"](example["STRIKES"])

    def tree(volatility):
        """Odd and even numbers of steps err in opposite directions."""
        prices = [[binomial_put(example, k, volatility, n) for k in strikes] for n in (3000, 3001)]
        return np.mean(prices, axis=0)

    np.testing.assert_allclose(np.take(result["price"], chosen), tree(volatility), rtol=1e-3)
    vega = (tree(volatility + bump) - tree(volatility - bump)) / (2 * bump)
    np.testing.assert_allclose(np.take(result["vega"], chosen), vega, rtol=3e-3)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example_runs_from_any_folder(example, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(example)])
    variables = runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out.strip()
    if "savefig" in example.read_text(encoding="utf-8"):
        assert list(tmp_path.glob("*.png"))
    if example.stem == "american_option":
        check_puts_against_a_tree(variables)


def python_of(page):
    """The page's Python blocks, each on its own lines so that a traceback points into the page."""
    lines = []
    for block in BLOCK.finditer(page):
        lines += [""] * (page.count("\n", 0, block.start(2)) - len(lines))
        lines += textwrap.dedent(block[2]).splitlines()
    return "\n".join(lines)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_code_blocks_run_in_order(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    assert len(BLOCK.findall(text)) == text.count("```python")
    script = tmp_path / f"{page.stem}_md.py"
    script.write_text(python_of(text), encoding="utf-8")
    runpy.run_path(str(script), run_name="__main__")
