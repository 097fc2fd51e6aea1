"""Saving a writable layer, or a plain directory, as an archive and its listing."""

from __future__ import annotations

import contextlib
import itertools
import os
import stat
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from tardis import compression
from tardis.errors import LayerError
from tardis.layer import listing as listings
from tardis.layer import member as members
from tardis.layer import moving, scan, tar, views
from tardis.layer.failure import UnreadableError, explained, writing_to
from tardis.layer.listing import Changes, Listing, archive_path, listing_path, read_listing, write_listing
from tardis.layer.overlay import Overlay
from tardis.layer.tree import Tree
from tardis.layer.views import described
from tardis.linux import libc, worker
from tardis.linux.descriptors import owned

__all__ = ["Listing", "names_changed", "read_listing", "save"]

# A part is the work that one thread takes when the archive is unpacked.
PART_MEMBERS = 1024
PART_BYTES = 32 << 20
_WRITEBACK = 8 << 20


def save(tree: Overlay | Path, directory: Path, name: str) -> Listing:
    """Write `<name>.tar.zst` and `<name>.json`. A failure leaves neither.

    Whatever writes to the tree must be frozen meanwhile, so syncing them is left to the caller.
    """
    with reading(tree), views.merged(tree) as merged:
        return pack(merged, scan.changes(tree, merged), directory, name, durable=False)


def names_changed(tree: Overlay | Path, listing: Listing) -> bool:
    """Whether a name has come or gone since `listing` was saved. Reads directories only."""
    with reading(tree), views.merged(tree) as merged:
        now = scan.changes(tree, merged)
    keys = ("removed", "replaced", "directories", "files")
    return any(set(getattr(now, key)) != set(getattr(listing, key)) for key in keys)


def reading(tree: Overlay | Path) -> contextlib.AbstractContextManager[None]:
    kind = UnreadableError if isinstance(tree, Overlay) else LayerError
    return explained(f"cannot save {described(tree)}", kind)


def pack(merged: Tree, changes: Changes, directory: Path, name: str, durable: bool = True) -> Listing:
    paths = listing_path(directory, name), archive_path(directory, name)
    try:
        with contextlib.closing(_File(paths[1], directory)) as file:
            listing = write_members(merged, changes, Compressed(file.append))
            if durable:
                file.sync()
        with writing_to(directory):
            write_listing(listing, directory, name, durable)
    except BaseException:
        for path in paths:
            with contextlib.suppress(OSError):
                path.unlink()
        raise
    return listing


def compress(directory: Path, name: str) -> None:
    """Turn an archive whose members are aligned to pages into the compressed kind, in its place."""
    if not (listing := read_listing(directory, name)).is_aligned:
        return
    source = archive_path(directory, name, listing)
    with (
        explained(f"cannot convert {source}"),
        source.open("rb") as old,
        archive_path(directory, name).open("xb") as new,
    ):
        parts, last = Compressed(new.write), []
        while member := tar.decode(old.read, skip_zeros=True):
            if stat.S_IFMT(member.mode) in (0, stat.S_IFDIR):
                last.append(tar.encode(member))
                continue
            sizes = (min(member.stored - at, members.CHUNK) for at in range(0, member.stored, members.CHUNK))
            parts.add(member, (tar.exactly(old.read, size) for size in sizes))
            tar.exactly(old.read, tar.padding(member.stored))
        parts.end([*last, tar.END])
        write_listing(replace(listing, parts=tuple(parts.sizes), is_aligned=False), directory, name, False)
    source.unlink()


class Parts(Protocol):
    """Where an archive goes."""

    is_aligned: bool
    sizes: list[int]

    def repeat(self, path: bytes, inodes: members.Inodes) -> int | None:
        """Add a file that is known not to have changed, and return its bytes. None if it has to be read."""

    def add(self, member: tar.TarMember, chunks: Iterable[bytes]) -> None: ...

    def end(self, chunks: Iterable[bytes]) -> None:
        """These make up the last part."""


class _File:
    """A new archive. Its errors name `place`."""

    def __init__(self, path: Path, place: object) -> None:
        self._place, self._size, self._written_back = place, 0, 0
        with writing_to(place):
            path.unlink(missing_ok=True)
            self._fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)

    def append(self, data: bytes) -> None:
        with writing_to(self._place):
            members.put(self._fd, data, self._size)
            self._size += len(data)
            if (pending := self._size - self._written_back) >= _WRITEBACK:
                libc.write_back(self._fd, self._written_back, pending)
                self._written_back += pending

    def sync(self) -> None:
        with writing_to(self._place):
            os.fsync(self._fd)

    def close(self) -> None:
        with writing_to(self._place):
            os.close(self._fd)


class Compressed:
    """Compresses a stream into a row of zstd frames, each of which can be decoded alone."""

    is_aligned = False

    def __init__(self, append: Callable[[bytes], object]) -> None:
        self.sizes: list[int] = []
        self._append = append
        self._compressor = compression.compressor()
        self._frame = self._compressor.compressobj()
        self._buffer = bytearray()
        self._members = self._bytes = self._stored = 0

    def repeat(self, path: bytes, inodes: members.Inodes) -> None:
        return None

    def add(self, member: tar.TarMember, chunks: Iterable[bytes]) -> None:
        if self._members >= PART_MEMBERS or self._bytes + member.stored > PART_BYTES:
            self._cut()
        self._members += 1
        for data in itertools.chain([tar.encode(member)], chunks, [bytes(tar.padding(member.stored))]):
            self._write(data)

    def end(self, chunks: Iterable[bytes]) -> None:
        self._cut()
        for data in chunks:
            self._write(data)
        self._cut()

    def _write(self, data: bytes) -> None:
        self._bytes += len(data)
        if len(self._buffer) + len(data) < members.CHUNK:
            self._buffer += data
        else:
            self._drain()
            self._store(self._frame.compress(data))

    def _cut(self) -> None:
        if self._bytes:
            self._drain()
            self._store(self._frame.flush())
            self.sizes.append(self._stored)
            self._frame = self._compressor.compressobj()
            self._members = self._bytes = self._stored = 0

    def _drain(self) -> None:
        self._store(self._frame.compress(self._buffer))
        self._buffer.clear()

    def _store(self, data: bytes) -> None:
        if data:
            self._append(data)
            self._stored += len(data)
        worker.pulse()


def write_members(merged: Tree, changes: Changes, parts: Parts) -> Listing:
    files, sockets, links, total = [], [], [], 0
    inodes: members.Inodes = {}
    directories = moving.directories(merged, changes.directories)
    for path in changes.files:
        if listings.parent(path) not in directories:
            continue
        if (size := parts.repeat(path, inodes)) is not None:
            files.append(path)
            total += size
            continue
        if not (opened := moving.file(merged, path, inodes)):
            continue
        member, fd = opened
        with owned(fd):
            files.append(path)
            if not stat.S_IFMT(member.mode):
                links.append(tar.TarMember(path, 0, 0, 0, 0, 0, member.link, 0, {}, None))
                continue
            if stat.S_ISSOCK(member.mode):
                sockets.append(path)
            member, chunks = moving.content(member, fd)
            parts.add(member, chunks)
            total += member.stored
    # The last part has what must wait for all files: hard links, then the directories' attributes.
    parts.end(itertools.chain(map(tar.encode, [*links, *reversed(directories.values())]), [tar.END]))
    listing = Listing(
        tuple(path for path in changes.removed if listings.parent(path) in directories),
        tuple(path for path in changes.replaced if path in directories),
        tuple(directories),
        tuple(files),
        tuple(sockets),
        tuple(parts.sizes),
        total,
        parts.is_aligned,
    )
    listings.check(listing)
    return listing
