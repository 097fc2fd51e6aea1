"""Imports point one way, and the wrapper's path stays light."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
ORDER = (
    "cli kubernetes install agent wrapper admin lifecycle hooks carry undo node checkpoint storage "
    "store layer bundle criu runc cloud"
)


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


def knowledge_of_the_layout(source):
    """Imports of what lays a store out, the names that it uses, and paths that are built on a store's."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.ImportFrom(module=module, names=names):
                full = [f"{module}.{each.name}" for each in names]
                yield from filter(
                    re.compile(r"store\.(posix|bucket)\.(layout|claim|notes|history|job|head)\b").search, full
                )
            case ast.Constant(value=str(text)) if re.match(r"\.jobs|(gen|claim|saved)-(?!N)|\.aside", text):
                yield text
            case ast.BinOp(op=ast.Div(), left=left) | ast.Call(func=ast.Attribute(value=left, attr="glob")):
                yield from re.findall(r".*(?:\.store|store\.base|\.location)$", ast.unparse(left))


def test_only_the_store_knows_its_layout():
    outside = {*ROOT.glob("tardis/**/*.py"), *ROOT.glob("hooks/*.py")} - {*ROOT.glob("tardis/store/**/*.py")}
    assert [(path.name, each) for path in outside for each in knowledge_of_the_layout(path.read_text())] == []
    for breach in "from tardis.store.posix import layout", "x / f'gen-{n}'", "record.storage.store / name":
        assert list(knowledge_of_the_layout(breach))


@pytest.mark.parametrize("call", ["create", "start", "checkpoint", "resume", "kill", "delete"])
def test_the_wrapper_loads_no_heavy_library_up_front(call):
    script = f"import sys, tardis.wrapper.main, tardis.wrapper.{call}; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True, cwd=ROOT
    )
    assert not {
        "jsonschema",
        "click",
        "rich",
        "boto3",
        "prometheus_client",
        "tomlkit",
        "obstore",
    } & {*loaded.stdout.split()}
