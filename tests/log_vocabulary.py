"""The events, fields and reason codes that the source can log, each with the place where it is first seen."""

import ast
import re
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).parent.parent
WRITERS = {"debug", "info", "warning", "error", "failure", "tolerated"}
BINDERS = {"bind", "about"}


@dataclass
class Vocabulary:
    events: dict[str, str] = field(default_factory=dict)
    fields: dict[str, str] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    # Calls whose event is not a literal, and so cannot be collected.
    hidden: list[str] = field(default_factory=list)


def collect() -> Vocabulary:
    found = Vocabulary()
    for path in sorted(
        {each.resolve() for top in ("tardis", "hooks") for each in ROOT.glob(f"{top}/**/*.py")}
    ):
        scan(path.read_text(), str(path.relative_to(ROOT.resolve())), found)
    return found


def scan(source, name, found):
    nodes = list(ast.walk(ast.parse(source)))
    aliases = {
        ast.unparse(node.targets[0])
        for node in nodes
        if isinstance(node, ast.Assign)
        and any(_log_function(each) in WRITERS for each in _choices(node.value))
    }
    for node in nodes:
        where = f"{name}:{getattr(node, 'lineno', 0)}"
        fields = _other_fields(node, name)
        if isinstance(node, ast.Call):
            functions = {_log_function(each) for each in _choices(node.func)}
            writes = functions & WRITERS or ast.unparse(node.func) in aliases
            if (
                writes
                or functions & BINDERS
                or (name == "tardis/log.py" and ast.unparse(node.func) == "bind")
            ):
                fields += [keyword.arg for keyword in node.keywords if keyword.arg]
            if writes:
                events = _words(node.args[0], r"[a-z_]+\.[a-z_]+")
                found.events = dict.fromkeys(events, where) | found.events
                found.hidden += [where] * (len(events) != len(_choices(node.args[0])))
        found.fields = dict.fromkeys(fields, where) | found.fields
        for value in _reason_values(node, name):
            found.reasons = dict.fromkeys(_words(value), where) | found.reasons


def _log_function(node):
    return node.attr if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "log" else None


def _choices(node):
    if isinstance(node, ast.IfExp):
        return _choices(node.body) + _choices(node.orelse)
    if isinstance(node, ast.BoolOp):
        return [choice for each in node.values for choice in _choices(each)]
    if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(".get") and len(node.args) == 2:
        return [node, *_choices(node.args[1])]
    return [node]


def _words(node, pattern="[a-z][a-z0-9_]*"):
    values = [each.value for each in _choices(node) if isinstance(each, ast.Constant)]
    values += [each.attr.lower() for each in _choices(node) if _is_reason(each)]
    return [value for value in values if isinstance(value, str) and re.fullmatch(pattern, value)]


def _is_reason(node):
    return isinstance(node, ast.Attribute) and ast.unparse(node.value) == "Reason"


def _other_fields(node, name):
    """Those that every line has, that `failure` adds, and that describe a container."""
    is_described = isinstance(node, ast.FunctionDef) and node.name == "log_fields"
    if is_described or (name == "tardis/log.py" and isinstance(node, ast.FunctionDef)):
        inside = list(ast.walk(node))
        keys = [key for each in inside if isinstance(each, ast.Dict) for key in each.keys if key]
        keys += [each.slice for each in inside if isinstance(each, ast.Subscript)]
        return [word for key in keys for word in _words(key)]
    return []


def _reason_values(node, name):
    """The expressions in `node` that stand for a reason code."""
    match node:
        case ast.keyword(arg="reason", value=value):
            return [value]
        case ast.Dict(keys=keys, values=values):
            return [v for k, v in zip(keys, values, strict=True) if k and _words(k) == ["reason"]]
        case (
            ast.Assign(targets=[ast.Name(id="reason")], value=value)
            | ast.AnnAssign(target=ast.Name(id="reason"), value=value)
        ):
            return [value]
        case ast.Assign(targets=[ast.Tuple(elts=[*_, ast.Name(id="reason")]) | ast.Name(id="fallback")]):
            return [each.elts[-1] for each in _choices(node.value) if isinstance(each, ast.Tuple)]
        case ast.Assign(targets=[ast.Name(id=table)], value=ast.Dict(values=values)) if "REASON" in table:
            return values
        case ast.FunctionDef(name="reason_of"):
            return [each.value for each in ast.walk(node) if isinstance(each, ast.Return)]
        case ast.Tuple(elts=[*_, last]) if name == "tardis/criu/explain.py":
            return [last]
    return []
