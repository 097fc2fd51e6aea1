"""Frozen dataclasses and named tuples to JSON values and back, with every type checked on the way in.

Defining a dataclass takes five times as long as a named tuple, and every runc call pays for that.
"""

from __future__ import annotations

import dataclasses
import functools
import types
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
# For each stored class, the field that each key holds.
KEYS: dict[type, dict[str, str]] = {}
_hints = functools.cache(typing.get_type_hints)


def stored(keys: str, **fields: str) -> Callable[[type[T]], type[T]]:
    """Fix the keys, in order, under which a dataclass is stored. Renaming a field then cannot change them.

    `fields` has the field's name for each key where the two differ.
    """

    def fix(kind: type[T]) -> type[T]:
        KEYS[kind] = {key: fields.get(key, key) for key in keys.split()}
        if odd := {*KEYS[kind].values()} ^ {*_field_names(kind)}:
            raise TypeError(
                f"{kind.__name__}'s stored keys and its fields differ at {', '.join(sorted(odd))}"
            )
        return kind

    return fix


def _field_names(kind: Any) -> list[str]:
    return list(getattr(kind, "_fields", None) or (field.name for field in dataclasses.fields(kind)))


def _has_fields(kind: object) -> bool:
    return isinstance(kind, type) and (kind in KEYS or dataclasses.is_dataclass(kind))


def _keys(kind: type) -> dict[str, str]:
    return KEYS.get(kind) or {name: name for name in _field_names(kind)}


def dump(value: object) -> Any:
    if _has_fields(type(value)):
        return {key: dump(getattr(value, field)) for key, field in _keys(type(value)).items()}
    if isinstance(value, dict):
        return {key: dump(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [dump(item) for item in value]
    return str(value) if isinstance(value, Path | str) else value


def load(kind: type[T], value: object) -> T:
    """Raises ValueError with the key at fault. Unknown keys are skipped, so a format can gain some."""
    loaded: T = _load(kind, value, kind.__name__.lower())
    return loaded


def _load(kind: Any, value: object, where: str) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return None if value is None else _load(arguments[0], value, where)
    if origin is tuple and isinstance(value, list):
        return tuple(_load(arguments[0], item, where) for item in value)
    if origin is dict and isinstance(value, dict):
        return {key: _load(arguments[1], item, where) for key, item in value.items()}
    if _has_fields(kind) and isinstance(value, dict):
        hints, present = _hints(kind), ((key, field) for key, field in _keys(kind).items() if key in value)
        fields = {field: _load(hints[field], value[key], f"{where}.{key}") for key, field in present}
        try:
            return kind(**fields)
        except TypeError:
            raise ValueError(f"{where} lacks a required key") from None
    if isinstance(kind, type) and issubclass(kind, Path | str) and isinstance(value, str):
        return kind(value)
    if type(value) is kind or (kind is float and type(value) is int):
        return value
    raise ValueError(f"{where} has the wrong type")
