"""The runtime in Docker's daemon.json. Edits are made in the text, so the user's layout stays."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tardis import files
from tardis.install import host
from tardis.install.host import RUNTIME, WRAPPER

FILE = "etc/docker/daemon.json"
_PUNCTUATION = re.compile(r"[\s:,]*")


@dataclass(frozen=True)
class _Member:
    """Where one `"key": value` is in the text."""

    key: str
    start: int
    value_start: int
    end: int


def locate(root: Path) -> Path:
    return root / next(host.option_values(root, "dockerd", "--config-file"), FILE).lstrip("/")


def add(root: Path, text: str | None) -> str:
    if any(host.option_values(root, "dockerd", "--add-runtime")):
        raise ValueError(
            "dockerd runs with --add-runtime, and would not start again with runtimes in this file too; "
            "move those runtimes into it"
        )
    if text is None or not _parse(text):
        return json.dumps({"runtimes": {RUNTIME: {"path": WRAPPER}}}, indent=2) + "\n"
    runtimes = _runtimes(text)
    if not runtimes:
        return _set(text, ["runtimes"], {RUNTIME: {"path": WRAPPER}})
    if RUNTIME not in runtimes:
        return _set(text, ["runtimes", RUNTIME], {"path": WRAPPER})
    host.check_is_ours(_program(text))
    return _set(text, ["runtimes", RUNTIME, "path"], WRAPPER)


def remove(text: str) -> str:
    if _program(text) != WRAPPER:
        return text
    return _delete(text, ["runtimes"] if len(_runtimes(text)) == 1 else ["runtimes", RUNTIME])


def is_registered(text: str) -> bool:
    return host.is_wrapper(_program(text))


def is_default(root: Path) -> bool:
    return _parse(host.read_text(locate(root)) or "").get("default-runtime") == RUNTIME


def _parse(text: str) -> dict[str, Any]:
    host.check_utf8(text)
    if not text.lstrip("\ufeff").strip():
        return {}  # dockerd accepts an empty file.
    try:
        return files.parse_json(text.encode(errors="surrogateescape"))
    except json.JSONDecodeError as error:
        raise ValueError(f"it is not JSON, which has no comments or trailing commas ({error})") from None


def _runtimes(text: str) -> dict[str, Any]:
    runtimes = _parse(text).get("runtimes") or {}
    if not isinstance(runtimes, dict):
        raise ValueError('"runtimes" is not a JSON object')
    return runtimes


def _program(text: str) -> object:
    runtime = _runtimes(text).get(RUNTIME)
    return runtime.get("path") if isinstance(runtime, dict) else None


def _set(text: str, keys: list[str], value: object) -> str:
    """Set a member of an object that is not empty."""
    opening, members = _object(text, keys[:-1])
    space = text[opening + 1 : members[0].start]
    if "\n" in space:
        top, top_members = _object(text, [])
        step = text[top + 1 : top_members[0].start].rpartition("\n")[2]
        newline = ("\r\n" if "\r\n" in space else "\n") + space.rpartition("\n")[2]
        rendered = json.dumps(value, indent=step).replace("\n", newline)
    else:
        newline, rendered = " ", json.dumps(value)
    if old := next((member for member in members if member.key == keys[-1]), None):
        return text[: old.value_start] + rendered + text[old.end :]
    end = members[-1].end
    return f'{text[:end]},{newline}"{keys[-1]}": {rendered}{text[end:]}'


def _delete(text: str, keys: list[str]) -> str:
    opening, members = _object(text, keys[:-1])
    index = [member.key for member in members].index(keys[-1])
    if index:
        return text[: members[index - 1].end] + text[members[index].end :]
    if len(members) > 1:
        return text[: members[0].start] + text[members[1].start :]
    return text[: opening + 1] + text[members[0].end :].lstrip()


def _object(text: str, keys: list[str]) -> tuple[int, list[_Member]]:
    """The position of the opening brace of the object at `keys`, and its members."""
    opening = text.index("{")
    for key in keys:
        opening = next(member.value_start for member in _members(text, opening) if member.key == key)
    return opening, _members(text, opening)


def _members(text: str, opening: int) -> list[_Member]:
    def skip(position: int) -> int:
        match = _PUNCTUATION.match(text, position)
        return match.end() if match else position

    decoder, members = json.JSONDecoder(), list[_Member]()
    start = skip(opening + 1)
    while text[start] != "}":
        key, after_key = decoder.raw_decode(text, start)
        if key in ("runtimes", RUNTIME, "path") and any(member.key == key for member in members):
            raise ValueError(f'it has "{key}" twice; merge the two')
        _, end = decoder.raw_decode(text, skip(after_key))
        members.append(_Member(key, start, skip(after_key), end))
        start = skip(end)
    return members
