"""The manual names all that is public, and its links lead somewhere."""

import re
from pathlib import Path

import jaxcp

ROOT = Path(__file__).resolve().parents[2]


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    names = [*jaxcp.__all__, *jaxcp.models.__all__, *(f"plot.{x}" for x in jaxcp.plot.__all__)]
    assert [name for name in names if not re.search(rf"\b{name}[`(.]", text)] == []


def test_links_lead_to_files():
    for page in ROOT / "README.md", *ROOT.glob("docs/*.md"):
        targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8"))
        assert [target for target in targets if not (page.parent / target).exists()] == [], page
