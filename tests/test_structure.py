"""Imports point one way, the wrapper's path stays light, and the docs' links lead somewhere."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
ORDER = "cli install agent wrapper hooks lifecycle state checkpoint volumes layer bundle runc"


def rank(name):
    return ORDER.split().index(name) if name in ORDER.split() else len(ORDER)


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down():
    sources = {path: path.relative_to(ROOT / "tardis").parts[0] for path in ROOT.glob("tardis/**/*.py")}
    sources |= dict.fromkeys(ROOT.glob("hooks/*.py"), "hooks")
    upward = [
        (str(path), name)
        for path, place in sources.items()
        for name in imported(path)
        if name.startswith("tardis.") and rank(name.split(".")[1]) < rank(place.removesuffix(".py"))
    ]
    assert len(sources) > 50 and upward == []


@pytest.mark.parametrize("call", ["create", "start", "checkpoint", "resume", "kill", "delete"])
def test_the_wrapper_loads_no_heavy_library_up_front(call):
    script = f"import sys, tardis.wrapper.main, tardis.wrapper.{call}; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True, cwd=ROOT
    )
    assert not {"jsonschema", "click", "rich", "boto3", "prometheus_client", "tomlkit"} & {
        *loaded.stdout.split()
    }


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
    assert page.name == "README.md" or f"(docs/{page.name})" in (ROOT / "README.md").read_text()
