import re
import tomllib

import pytest

import bcdf
from bcdf.limits import LARGEST
from bcdf.risk.outcomes.sums import MOST_PIECES
from tests.shared import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def anchors(page):
    if page.name == "reference.md":
        return {f"bcdf.{name}" for name in bcdf.__all__}
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text(encoding="utf-8"))], ids=lambda p: p.name
)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "docs"}
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    for block in blocks:
        exec(compile(block, page.name, "exec"), names)
        if re.search(r"bcdf\.(minimize|maximize|run)\(", block):
            assert re.search(r"^assert .*\.(success|optimum|status)", block, re.M), (
                f"asserts no success: {block}"
            )
    assert any("assert " in block for block in blocks)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    broken = []
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{file}#{anchor}")
    assert broken == []


def test_the_navigation_has_every_page():
    sections = tomllib.loads((ROOT / "zensical.toml").read_text(encoding="utf-8"))["project"]["nav"]
    listed = [
        file
        for section in sections
        for (pages,) in [section.values()]
        for page in pages
        for file in page.values()
    ]
    assert sorted(ROOT / "docs" / file for file in listed) == PAGES[1:]


def test_the_readme_gives_the_sizes_that_the_code_takes():
    sizes = "{names:,} names, {periods} periods, {tranches} tranches and {components} risks".format(**LARGEST)
    assert sizes in PAGES[0].read_text(encoding="utf-8")


def test_the_manual_gives_the_sizes_that_the_code_takes():
    performance = (ROOT / "docs" / "performance.md").read_text(encoding="utf-8")
    section = performance.split("## The largest input")[1].split("\n## ")[0]
    rows = re.findall(r"^\| ([\w ]+).* \| ([\d,]+) \|$", section, re.MULTILINE)
    assert {what.lower(): int(most.replace(",", "")) for what, most in rows} == LARGEST
    assert f"{MOST_PIECES:,} **pieces**" in (ROOT / "docs" / "library.md").read_text(encoding="utf-8")
