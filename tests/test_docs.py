"""The manual stays short, and the docs' links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [page for page in PAGES if not page.is_symlink()]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def test_the_manual_is_short():
    words = {page.name: len(page.read_text().split()) for page in PAGES if page.parent == ROOT / "docs"}
    assert 0 < sum(words.values()) <= 14_000, words


@each_page
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


def test_the_readme_leads_to_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in readme] == []


def mentioned(page):
    return set(re.findall(r"`([^`\s]+)`", re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)))


@pytest.mark.parametrize("page", PAGES[2:], ids=lambda page: str(page.relative_to(ROOT)))
def test_the_source_files_that_a_page_names_exist(page):
    tops = "tardis", "hooks", "schemas", "deploy", "tools", "tests", "integration"
    sources = [f"/{path.relative_to(ROOT)}" for top in tops for path in (ROOT / top).rglob("*.py")]
    modules = {name for name in mentioned(page) if re.fullmatch(r"[\w/]+\.py", name)}
    assert [name for name in modules if not any(each.endswith(f"/{name}") for each in sources)] == []
    paths = {name for name in mentioned(page) if re.fullmatch(rf"({'|'.join(tops)})/[\w/.-]*", name)}
    labels = {"tardis/", "tardis/not-ready"}
    assert [
        name for name in paths - labels if not any((top / name).exists() for top in (ROOT, ROOT / "tardis"))
    ] == []
