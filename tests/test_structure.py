"""Imports point one way, no two classes share a name, and the wrapper's path stays light."""

import ast
import graphlib
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
ORDER = (
    "cli controller kubernetes install agent wrapper admin lifecycle hooks carry undo lazy execs group node "
    "checkpoint storage store layer bundle criu runc gpu cloud"
)


def rank(name):
    return ORDER.split().index(name) if name in ORDER.split() else len(ORDER)


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def modules():
    paths = {path: path.relative_to(ROOT) for path in ROOT.glob("tardis/**/*.py")}
    paths |= {path: "tardis" / path.relative_to(ROOT) for path in ROOT.glob("hooks/*.py")}
    return {
        ".".join(name.with_suffix("").parts).removesuffix(".__init__"): path for path, name in paths.items()
    }


def test_imports_point_down():
    sources = {path: name.removeprefix("tardis.").partition(".")[0] for name, path in modules().items()}
    upward = [
        (str(path), name)
        for path, place in sources.items()
        for name in imported(path)
        if name.startswith("tardis.") and rank(name.split(".")[1]) < rank(place)
    ]
    assert len(sources) > 50 and upward == []


def import_graph():
    """Also the imports inside functions, and those for type checking."""
    known = modules()
    return {
        module: {name if name in known else name.rpartition(".")[0] for name in imported(path)} & known.keys()
        for module, path in known.items()
    }


def test_no_modules_import_each_other():
    graph = import_graph()
    graphlib.TopologicalSorter(graph).prepare()

    graph["tardis.store.model"].add("tardis.store.interface")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()


def test_no_part_of_the_lifecycle_calls_back_into_another():
    parts = {part: set() for part in ("create", "restore", "save", "teardown")}
    for module, used in import_graph().items():
        if (part := module.removeprefix("tardis.lifecycle.").partition(".")[0]) in parts:
            parts[part] |= {name.removeprefix("tardis.lifecycle.").partition(".")[0] for name in used} - {
                part
            }
    assert "restore" in parts["create"]
    graphlib.TopologicalSorter(parts).prepare()


def test_no_two_classes_share_a_name():
    tops = (node for path in modules().values() for node in ast.parse(path.read_text()).body)
    names = Counter(node.name for node in tops if isinstance(node, ast.ClassDef) and node.name[0] != "_")
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []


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


def test_a_node_without_a_gpu_loads_nothing_of_the_drivers():
    script = (
        "import sys, tardis.lifecycle.save.attempt, tardis.lifecycle.restore.stages, tardis.agent.main\n"
        "from tardis.carry import registry\n"
        "[*map(registry.make, registry.PARTS)]; print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True, cwd=ROOT
    )
    assert "tardis.gpu" in loaded.stdout.split()
    assert re.findall(r"\s(cuda|pynvml|tardis\.gpu\.\w+|tardis\.carry\.gpu)\b", loaded.stdout) == []
