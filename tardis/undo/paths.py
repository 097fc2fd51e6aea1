"""Paths in a volume, as text. The empty one is the volume itself."""

from __future__ import annotations


def join(directory: str, name: str) -> str:
    return f"{directory}/{name}" if directory and name else directory or name


def parent_of(path: str) -> str:
    return path.rpartition("/")[0]


def below(path: str, directory: str) -> str | None:
    """`path` as seen from `directory`, or None if it is not in there."""
    if not directory:
        return path
    return path[len(directory) + 1 :] if f"{path}/".startswith(f"{directory}/") else None
