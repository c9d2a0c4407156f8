import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import lrpd

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def snippets(page):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    missing = [name for name in ("jax", "torch") if not find_spec(name)]
    return [code for code in blocks if not any(f"import {name}" in code for name in missing)]


@pytest.mark.unsanitized
@pytest.mark.parametrize("page", list(filter(snippets, PAGES)), ids=name_of)
def test_the_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "snippets.py"
    script.write_text("\n".join(snippets(page)), encoding="utf-8")
    assert subprocess.call([sys.executable, "-W", "error::RuntimeWarning", script]) == 0


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w./]+\.md)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        headings = re.findall(r"^#+ (.*)", (page.parent / name).read_text("utf-8"), re.MULTILINE)
        assert not anchor or anchor in [title.lower().replace(" ", "-") for title in headings]


def test_the_reference_has_every_public_name_once():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    assert sorted(re.findall(r"^::: lrpd\.(\w+)", text, re.MULTILINE)) == sorted(lrpd.__all__)
