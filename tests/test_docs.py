"""The manual stays short, and all that the docs link to or name exists."""

import re
from pathlib import Path

import pytest

from tardis import settings

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
TOPS = "tardis", "hooks", "schemas", "deploy", "tools", "tests", "integration"


def test_the_manual_is_short():
    words = {page.name: len(page.read_text().split()) for page in PAGES if page.parent == ROOT / "docs"}
    assert 0 < sum(words.values()) <= 14_000, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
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
    sources = [f"/{path.relative_to(ROOT)}" for top in TOPS for path in (ROOT / top).rglob("*.py")]
    modules = {name for name in mentioned(page) if re.fullmatch(r"[\w/]+\.py", name)}
    assert [name for name in modules if not any(each.endswith(f"/{name}") for each in sources)] == []
    paths = {name for name in mentioned(page) if re.fullmatch(rf"({'|'.join(TOPS)})/[\w/.-]*", name)}
    labels = {f"tardis/{each}" for each in ("", "not-ready", "ready", "cpu-level", "errand")}
    assert [
        name for name in paths - labels if not any((top / name).exists() for top in (ROOT, ROOT / "tardis"))
    ] == []


def test_the_python_names_in_the_architecture_exist():
    source = "".join(path.read_text() for path in ROOT.glob("tardis/**/*.py"))
    known = {*re.findall(r"(?:def|class) (\w+)", source), *(path.stem for path in ROOT.glob("tardis/**/*"))}
    known |= settings.PARSERS.keys() | {"tardis_would_harm"}
    pattern = r"@?([A-Z][a-z]\w*(\.\w+)*|[a-z]+_\w+|(attempt|slots|store|waits)(\.\w+)+)"
    names = [
        name for name in mentioned(ROOT / "docs/internals/architecture.md") if re.fullmatch(pattern, name)
    ]
    assert len(names) > 15
    assert [name for name in names if not {*name.lstrip("@").split(".")} <= known] == []


def test_the_pages_that_the_source_names_exist():
    files = [
        path for top in TOPS for end in ("py", "json", "yaml") for path in (ROOT / top).rglob(f"*.{end}")
    ]
    named = {name for path in files for name in re.findall(r"\bdocs/[\w/-]+\.md", path.read_text())}
    assert named and [name for name in named if not (ROOT / name).exists()] == []
