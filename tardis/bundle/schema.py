"""Checking an edit of config.json against the OCI runtime-spec schema."""

from __future__ import annotations

import contextlib
import functools
import json
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tardis import files
from tardis.errors import SettingsError

if TYPE_CHECKING:
    from jsonschema import ValidationError

Config = dict[str, Any]

UPSTREAM = Path("/usr/share/gocode/src/github.com/opencontainers/runtime-spec/schema/config-schema.json")
OWN = Path(__file__).parent.parent / "schemas" / "oci-config.json"

_RULES = {
    "type": "must be of type",
    "enum": "must be one of",
    "pattern": "must match",
    "minimum": "must be at least",
    "maximum": "must be at most",
    "minItems": "must have a length of at least",
}


@dataclass(frozen=True)
class _Error:
    path: tuple[str | int, ...]
    rule: str
    # For telling errors apart, never for showing: it may be a secret from the container's environment.
    value: object

    def __str__(self) -> str:
        return f"${''.join(map(_step, self.path))}: {self.rule}"


def added_errors(before: Config, after: Config, oci_schema: Path | None) -> list[str]:
    """The errors that `after` has and `before` has not. Engines write configs that the schema rejects."""
    if _seccomp(before) == _seccomp(after):
        before, after = _without_seccomp(before), _without_seccomp(after)
    if oci_schema:
        return _added(before, after, oci_schema)
    with contextlib.suppress(SettingsError):  # Upstream's files are absent or unusable.
        return _added(before, after, UPSTREAM)
    return _added(before, after, OWN)


def _added(before: Config, after: Config, schema: Path) -> list[str]:
    new = _errors(after, schema)
    old = _errors(before, schema) if new else []
    for same in (operator.eq, _moved, _in_edited_object):
        for error in list(new):
            if twin := next((each for each in old if same(each, error)), None):
                old.remove(twin)
                new.remove(error)
    return sorted(map(str, new))


def _moved(old: _Error, new: _Error) -> bool:
    return _kind(old) == _kind(new) and old.value == new.value


def _in_edited_object(old: _Error, new: _Error) -> bool:
    """An object that lacked a key, say, still lacks it when another of its keys has changed."""
    return _kind(old) == _kind(new) and isinstance(old.value, dict) and isinstance(new.value, dict)


def _kind(error: _Error) -> tuple[list[str], str]:
    return [step for step in error.path if isinstance(step, str)], error.rule


def _errors(config: Config, schema: Path) -> list[_Error]:
    try:
        found = _validator(schema)(config)
    except Exception as error:  # jsonschema meets a mistake in a schema with whatever Python raises.
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        raise SettingsError(
            f"oci_schema: cannot use {schema}: {str(cause).partition(chr(10))[0][:200]}",
            hint="Name runtime-spec's config-schema.json or its directory, or remove the setting",
        ) from error
    return [_Error(tuple(each.absolute_path), _rule(each), each.instance) for each in found]


@functools.cache
def _validator(schema: Path) -> Callable[[Config], list[ValidationError]]:
    import jsonschema
    import referencing
    from referencing.jsonschema import DRAFT4

    file = schema / UPSTREAM.name if schema.is_dir() else schema

    root, wanted = _load(file)
    resources = {}
    while wanted:
        if (uri := wanted.pop()) not in resources:
            # Even a $ref that is a URL means the file of that name beside the schema.
            contents, more = _load(file.parent / uri.rpartition("/")[2])
            resources[uri] = referencing.Resource.from_contents(contents, DRAFT4)
            wanted |= more
    registry = referencing.Registry().with_resources(resources.items())
    validator = jsonschema.validators.validator_for(root, jsonschema.Draft4Validator)(root, registry=registry)
    if validator.is_valid({"ociVersion": 1}):
        raise ValueError("it does not describe an OCI configuration")
    return lambda config: list(validator.iter_errors(config))


def _load(file: Path) -> tuple[dict[str, Any], set[str]]:
    """A schema file, and the other files that it refers to."""
    with files.open_regular(file, follow=True) as opened:
        # runtime-spec 1.3.0 has a $ref that lacks this slash.
        raw = opened.read().replace(b"#definitions/", b"#/definitions/")
    return files.parse_json(raw), set(re.findall(r'"\$ref"\s*:\s*"([^"#]+)', raw.decode()))


def _rule(error: ValidationError) -> str:
    """What is wrong, in the schema's terms only: jsonschema's other messages quote the config."""
    keyword = str(error.validator)
    if keyword == "required":
        return error.message
    if keyword in _RULES:
        return f"{_RULES[keyword]} {json.dumps(error.validator_value)}"
    return f"breaks the schema's {keyword} rule"


def _step(step: str | int) -> str:
    return f".{step}" if isinstance(step, str) and step.isidentifier() else f"[{json.dumps(step)}]"


def _seccomp(config: Config) -> object:
    linux = config.get("linux")
    return linux.get("seccomp") if isinstance(linux, dict) else None


def _without_seccomp(config: Config) -> Config:
    """An engine's default profile has more values than all the rest of the config."""
    if _seccomp(config) is None:
        return config
    return {**config, "linux": {key: value for key, value in config["linux"].items() if key != "seccomp"}}
