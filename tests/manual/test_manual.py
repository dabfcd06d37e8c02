"""Run the examples, and the Python blocks of the README and docs, as a reader would."""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path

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


def run(script, folder):
    """What a script prints in a fresh process, without the settings that the tests make."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    environment |= {"PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    process = subprocess.run(
        [sys.executable, script], cwd=folder, env=environment, capture_output=True, timeout=600
    )
    assert process.returncode == 0, process.stderr.decode()
    return process.stdout.decode()


def python_of(page):
    """The page's Python blocks, each on its own lines so that a traceback points into the page."""
    lines = []
    for block in BLOCK.finditer(page):
        lines += [""] * (page.count("\n", 0, block.start(2)) - len(lines))
        lines += textwrap.dedent(block[2]).splitlines()
    return "\n".join(lines)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example_runs_from_any_folder(example, tmp_path):
    assert run(example, tmp_path).strip()
    if "savefig" in example.read_text(encoding="utf-8"):
        assert list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_code_blocks_run_in_order(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    assert len(BLOCK.findall(text)) == text.count("```python")
    script = tmp_path / f"{page.stem}_md.py"
    script.write_text(python_of(text), encoding="utf-8")
    run(script, tmp_path)
