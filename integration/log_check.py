"""Holds every line that a node logs, in any test, to the published schema."""

import json
import weakref

import jsonschema

from integration.testbed.cache import CHECKOUT

VALIDATOR = jsonschema.Draft202012Validator(json.loads((CHECKOUT / "schemas/log-record.json").read_text()))
_checked = weakref.WeakKeyDictionary()


def faults(line: str) -> list[str]:
    try:
        errors = VALIDATOR.iter_errors(json.loads(line))
    except ValueError as error:
        return [f"not JSON ({error}): {line[:500]}"]
    return [f"{error.json_path}: {error.message[:120]}: {line[:500]}" for error in errors]


def new_faults(node) -> list[str]:
    """What is wrong with the whole lines that the node has logged since it was last asked."""
    seen = _checked.setdefault(node, set())
    lines = [line for line in node.log_text().split("\n")[:-1] if line not in seen]
    seen.update(lines)
    return [fault for line in lines for fault in faults(line)]
