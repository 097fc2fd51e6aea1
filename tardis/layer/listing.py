"""The listing beside an archive: what the layer changes, and where the archive's parts are.

A path is bytes, `.` for the root and `./a/b` below it, in memory, in the listing and in the archive alike.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tardis import files
from tardis.errors import LayerError
from tardis.layer.failure import explained, shown

# Version 2 is that of an aligned archive.
VERSION = 2
ROOT = b"."

MAX_ENTRIES = 5_000_000
MAX_DEPTH = 1024
MAX_PATH = 16 << 10
MAX_LISTING = 512 << 20
MAX_BYTES = 1 << 44

_PATH_LISTS = ("removed", "replaced", "directories", "files", "sockets")
_NOT_A_NAME = re.compile(rb"\0|/\.{0,2}(?:/|\Z)")


@dataclass(frozen=True)
class Changes:
    """The names at which a tree differs from its image. Each one's parent is among `directories`."""

    removed: tuple[bytes, ...]
    replaced: tuple[bytes, ...]  # The directories in which nothing of the image shows.
    directories: tuple[bytes, ...]  # Parents first.
    files: tuple[bytes, ...]  # Everything else that exists, links and devices too.

    @property
    def entries(self) -> int:
        return len(self.removed) + len(self.directories) + len(self.files)


@dataclass(frozen=True)
class Listing(Changes):
    sockets: tuple[bytes, ...]  # Among `files`. Tar has no type for them.
    parts: tuple[int, ...]  # The stored size of each.
    bytes: int  # Of file content, without holes.
    # The archive is not compressed, and has blocks of zeros between its members.
    is_aligned: bool = False


def parent(path: bytes) -> bytes:
    return path.rpartition(b"/")[0]


def ancestors(paths: Iterable[bytes]) -> set[bytes]:
    """The directories above these paths."""
    found = set()
    for path in paths:
        while (path := parent(path)) and path not in found:
            found.add(path)
    return found


def archive_path(directory: Path, name: str, listing: Listing | None = None) -> Path:
    return directory / (f"{name}.tar" if listing and listing.is_aligned else f"{name}.tar.zst")


def listing_path(directory: Path, name: str) -> Path:
    return directory / f"{name}.json"


def read_listing(directory: Path, name: str) -> Listing:
    path = listing_path(directory, name)
    with explained(f"cannot use the layer's listing {path}"):
        value = files.read_json(path, MAX_LISTING, max_values=3 * MAX_ENTRIES)
        version = value.get("version")
        if type(version) is not int or version < 1:
            raise ValueError("it has no format version")
        if version > VERSION:
            raise LayerError(
                f"the layer's listing {path} has format {version}, and this Tardis reads up to {VERSION}",
                hint="Upgrade Tardis on this node",
            )
        paths = {key: _paths(value, key) for key in _PATH_LISTS}
        parts, size = value.get("parts"), value.get("bytes")
        if not isinstance(parts, list) or not parts or not all(type(n) is int and n > 0 for n in parts):
            raise ValueError('"parts" is not a list of sizes')
        if type(size) is not int or size < 0:
            raise ValueError('"bytes" is not a size')
        listing = Listing(**paths, parts=tuple(parts), bytes=size, is_aligned=version == 2)
        if value.get("entries") != listing.entries:
            raise ValueError(f'"entries" is not the {listing.entries} that it lists')
        check(listing)
        return listing


def write_listing(listing: Listing, directory: Path, name: str, durable: bool = True) -> None:
    files.write_atomic(listing_path(directory, name), encode(listing), durable=durable)


def encode(listing: Listing) -> bytes:
    value: dict[str, object] = {
        "version": 2 if listing.is_aligned else 1,
        "entries": listing.entries,
        "bytes": listing.bytes,
        "parts": listing.parts,
    }
    for key in _PATH_LISTS:
        value[key] = [path.decode(errors="surrogateescape") for path in getattr(listing, key)]
    raw = json.dumps(value, separators=(",", ":")).encode() + b"\n"
    if len(raw) > MAX_LISTING:
        raise ValueError(f"its listing is larger than the limit of {MAX_LISTING >> 20} MiB")
    return raw


def check_count(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise ValueError(f"it has more entries than the limit of {MAX_ENTRIES}")


def check_path(path: bytes) -> None:
    if len(path) > MAX_PATH:
        raise ValueError(f"{shown(path)} is longer than the limit of {MAX_PATH} bytes")
    if len(path) > MAX_DEPTH and path.count(b"/") > MAX_DEPTH:
        raise ValueError(f"{shown(path)} is nested deeper than the limit of {MAX_DEPTH}")


def check_name(path: bytes) -> None:
    if not path.startswith(b"./") or _NOT_A_NAME.search(path):
        raise ValueError(f"{shown(path)} is not a name below the root")


def check(listing: Listing) -> None:
    """Raise ValueError unless the listing describes one tree below the root, within the limits."""
    check_count(listing.entries)
    if listing.bytes > MAX_BYTES:
        raise ValueError(f"it holds more than the limit of {MAX_BYTES >> 40} TiB")
    if len(listing.parts) > listing.entries:
        raise ValueError("it has more parts than entries")
    if listing.directories[:1] != (ROOT,):
        raise ValueError("its first directory is not the root")
    directories, others = {ROOT}, set[bytes]()
    for paths, seen in ((listing.directories[1:], directories), (listing.files + listing.removed, others)):
        for path in paths:
            check_path(path)
            if _NOT_A_NAME.search(path) or parent(path) not in directories:
                raise ValueError(f"{shown(path)} is not a name in one of its directories")
            if path in directories or path in others:
                raise ValueError(f"{shown(path)} is listed twice")
            seen.add(path)
    if ROOT in listing.replaced or not directories.issuperset(listing.replaced):
        raise ValueError("a replaced directory is not among its directories")
    if listing.sockets and not set(listing.files).issuperset(listing.sockets):
        raise ValueError("a socket is not among its files")


def _paths(value: dict[str, Any], key: str) -> tuple[bytes, ...]:
    texts = value.pop(key, None)
    if not isinstance(texts, list) or not all(type(text) is str for text in texts):
        raise ValueError(f'"{key}" is not a list of paths')
    check_count(len(texts))
    return tuple([text.encode(errors="surrogateescape") for text in texts])
