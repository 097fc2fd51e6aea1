"""Saving a writable layer, or a plain directory, as an archive and its listing."""

from __future__ import annotations

import contextlib
import os
import stat
from pathlib import Path
from typing import BinaryIO

from tardis import compression, libc
from tardis.layer import member as members
from tardis.layer import moving, scan, tar, views
from tardis.layer.failure import explained
from tardis.layer.listing import (
    Changes,
    Listing,
    archive_path,
    check,
    listing_path,
    parent,
    read_listing,
    write_listing,
)
from tardis.layer.overlay import Overlay
from tardis.layer.tree import Tree

__all__ = ["Listing", "names_changed", "read_listing", "save"]

# A part is the work that one thread takes when the archive is unpacked.
PART_MEMBERS = 1024
PART_BYTES = 32 << 20
_WRITEBACK = 8 << 20


def save(tree: Overlay | Path, directory: Path, name: str) -> Listing:
    """Write `<name>.tar.zst` and `<name>.json`. A failure leaves neither.

    Whatever writes to the tree must be frozen meanwhile, so syncing them is left to the caller.
    """
    with explained(f"cannot save {described(tree)}"), views.merged(tree) as merged:
        return pack(merged, scan.changes(tree, merged), directory, name, durable=False)


def names_changed(tree: Overlay | Path, listing: Listing) -> bool:
    """Whether a name has come or gone since `listing` was saved. Reads directories only."""
    with explained(f"cannot read {described(tree)}"), views.merged(tree) as merged:
        now = scan.changes(tree, merged)
    keys = ("removed", "replaced", "directories", "files")
    return any(set(getattr(now, key)) != set(getattr(listing, key)) for key in keys)


def described(tree: Overlay | Path) -> str:
    return f"the writable layer of {tree.root}" if isinstance(tree, Overlay) else f"the files in {tree}"


def pack(merged: Tree, changes: Changes, directory: Path, name: str, durable: bool = True) -> Listing:
    paths = listing_path(directory, name), archive_path(directory, name)
    for path in paths:
        path.unlink(missing_ok=True)
    try:
        with open(os.open(paths[1], os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            listing = _write_members(merged, changes, _Parts(file))
            check(listing)
            file.flush()
            if durable:
                os.fsync(file.fileno())
        write_listing(listing, directory, name, durable)
    except BaseException:
        for path in paths:
            with contextlib.suppress(OSError):
                path.unlink()
        raise
    return listing


class _Parts:
    """Compresses a stream into a row of zstd frames, each of which can be decoded alone."""

    def __init__(self, file: BinaryIO) -> None:
        self.sizes: list[int] = []
        self._file = file
        self._compressor = compression.compressor()
        self._frame = self._compressor.compressobj()
        self._buffer = bytearray()
        self._members = self._bytes = self._start = self._written_back = 0

    def begin(self, member: tar.Member) -> None:
        if self._members >= PART_MEMBERS or self._bytes + member.stored > PART_BYTES:
            self.cut()
        self._members += 1
        self.write(tar.encode(member))

    def write(self, data: bytes) -> None:
        self._bytes += len(data)
        if len(self._buffer) + len(data) < members.CHUNK:
            self._buffer += data
        else:
            self._drain()
            self._store(self._frame.compress(data))

    def cut(self) -> None:
        if self._bytes:
            self._drain()
            self._store(self._frame.flush())
            self.sizes.append(self._file.tell() - self._start)
            self._frame = self._compressor.compressobj()
            self._members, self._bytes, self._start = 0, 0, self._file.tell()

    def _drain(self) -> None:
        self._store(self._frame.compress(self._buffer))
        self._buffer.clear()

    def _store(self, data: bytes) -> None:
        self._file.write(data)
        if (pending := self._file.tell() - self._written_back) >= _WRITEBACK:
            libc.write_back(self._file.fileno(), self._written_back, pending)
            self._written_back += pending


def _write_members(merged: Tree, changes: Changes, parts: _Parts) -> Listing:
    files, sockets, links, total = [], [], [], 0
    inodes: members.Inodes = {}
    directories = moving.directories(merged, changes.directories)
    for path in changes.files:
        if parent(path) not in directories or not (opened := moving.file(merged, path, inodes)):
            continue
        member, fd = opened
        try:
            files.append(path)
            if not stat.S_IFMT(member.mode):
                links.append((path, member.link))
                continue
            if stat.S_ISSOCK(member.mode):
                sockets.append(path)
            member, chunks = moving.content(member, fd)
            parts.begin(member)
            for chunk in chunks:
                parts.write(chunk)
            stored = member.stored
            parts.write(bytes(tar.padding(stored)))
            total += stored
        finally:
            os.close(fd)
    # The last part has what must wait for all files: hard links, then the directories' attributes.
    parts.cut()
    for path, first in links:
        parts.write(tar.encode(tar.Member(path, 0, 0, 0, 0, 0, first, 0, {}, None)))
    for member in reversed(directories.values()):
        parts.write(tar.encode(member))
    parts.write(tar.END)
    parts.cut()
    return Listing(
        tuple(path for path in changes.removed if parent(path) in directories),
        tuple(path for path in changes.replaced if path in directories),
        tuple(directories),
        tuple(files),
        tuple(sockets),
        tuple(parts.sizes),
        total,
    )
