"""The manual names all that is public, and its links lead somewhere."""

import re
from pathlib import Path

import jaxcp

ROOT = Path(__file__).resolve().parents[2]


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    public = {
        f"{x.__name__}.{name}" for x in (jaxcp, jaxcp.models, jaxcp.plot) for name in x.__all__
    }
    listed = set(re.findall(r"^::: (.*)", text, re.MULTILINE))
    assert public - listed <= {"jaxcp.models", "jaxcp.plot"}


def leads_somewhere(path, anchor):
    if not (anchor and path.exists()):
        return path.exists()
    headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
    return anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_links_lead_to_files_and_headings():
    broken = [
        (page.name, target, anchor)
        for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/*.md")]
        for target, anchor in re.findall(r"]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8"))
        if not leads_somewhere(page.parent / target if target else page, anchor)
    ]
    assert broken == []
