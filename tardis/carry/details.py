"""The small JSON files that repairs add to a checkpoint."""

from __future__ import annotations

from pathlib import Path
from typing import TypeVar

from tardis import files, records
from tardis.errors import Reason, RestoreError

T = TypeVar("T")
_VERSION = 1


def write(directory: Path, name: str, value: object, *, durable: bool = False) -> None:
    files.write_json(
        directory / f"{name}.json", {"version": _VERSION, **records.dump(value)}, durable=durable
    )


def read(directory: Path, name: str, kind: type[T]) -> T | None:
    """None if the job had nothing of the kind, or the release that saved it did not know of it."""
    try:
        value = files.read_json(directory / f"{name}.json", 64 << 20)
        if value.get("version") != _VERSION:
            raise ValueError("it was written by a later version of Tardis")
        return records.load(kind, value)
    except FileNotFoundError:
        return None
    except ValueError as error:
        raise RestoreError(
            f"the checkpoint's {name}.json cannot be used: {error}", reason=Reason.DAMAGED
        ) from None
