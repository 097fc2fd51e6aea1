"""Frozen dataclasses to JSON values and back, with every type checked on the way in."""

from __future__ import annotations

import dataclasses
import functools
import types
import typing
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
_hints = functools.cache(typing.get_type_hints)


def dump(value: object) -> Any:
    if dataclasses.is_dataclass(value):
        return {field.name: dump(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: dump(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [dump(item) for item in value]
    return str(value) if isinstance(value, Path) else value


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
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(value, dict):
        hints = _hints(kind)
        fields = {
            key: _load(hints[key], item, f"{where}.{key}") for key, item in value.items() if key in hints
        }
        try:
            return kind(**fields)
        except TypeError:
            raise ValueError(f"{where} lacks a required key") from None
    if kind is Path and isinstance(value, str):
        return Path(value)
    if type(value) is kind or (kind is float and type(value) is int):
        return value
    raise ValueError(f"{where} has the wrong type")
