"""The IAM policy in docs/storage.md, and as much of IAM's evaluation as it needs."""

import fnmatch
import json
import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs/storage.md"


def documented():
    """The policy's statements."""
    [text] = re.findall(r"```json\n(.*?)```", PAGE.read_text(), re.DOTALL)
    return json.loads(text)["Statement"]


def grants(statements):
    """Each (statement id, action) that the statements allow."""
    return {(each["Sid"], action) for each in statements for action in _list(each["Action"])}


def granting(statements, action, arn, context):
    """The grant that allows `action` on the resource, if any does."""
    for each in statements:
        conditions = each.get("Condition", {})
        assert each["Effect"] == "Allow" and set(conditions) <= {"StringEquals"}
        if (
            f"ec2:{action}" in _list(each["Action"])
            and any(fnmatch.fnmatchcase(arn, pattern) for pattern in _list(each["Resource"]))
            and all(context.get(key) in _list(ok) for key, ok in conditions.get("StringEquals", {}).items())
        ):
            return each["Sid"], f"ec2:{action}"
    return None


def _list(value):
    return value if isinstance(value, list) else [value]
