"""Writing an archive's members into a tree. The archive is untrusted, and is held to its listing."""

from __future__ import annotations

import contextlib
import io
import itertools
import os
import stat
import threading
from collections.abc import Callable, Container
from typing import Any

import zstandard

from tardis.layer import member as members
from tardis.layer import tar
from tardis.layer.failure import shown
from tardis.layer.listing import Listing, parent
from tardis.layer.tree import Tree

MAX_WINDOW = 8 << 20
MAX_THREADS = 4
Write = Callable[[Tree, tar.TarMember, tar.ReadAt], None]


def check_size(archive: int, listing: Listing) -> None:
    if (size := os.fstat(archive).st_size) != sum(listing.parts):
        raise ValueError(f"the archive has {size} bytes where its listing says {sum(listing.parts)}")


def unpack(
    tree: Tree,
    archive: int,
    listing: Listing,
    wanted: Callable[[bytes], bool] | None = None,
    *,
    write: Write = members.write,
    spared: Container[bytes] = (),
    await_bytes: Callable[[int], None] | None = None,
) -> None:
    """`write` the members that are `wanted`, or all, and none that is `spared`. Their directories must exist.

    `write` need not read all of a member's data. `await_bytes` is for an archive that is still arriving.
    """
    work = _Unpacking(tree.root, archive, listing, wanted)
    work.write, work.spared, work.await_bytes = write, spared, await_bytes
    *parts, last = zip(itertools.accumulate(listing.parts, initial=0), listing.parts, strict=False)
    # Taken from the end: the largest first, or else as they come.
    parts.sort(key=lambda part: -part[0] if await_bytes else part[1])

    def take_parts() -> None:
        try:
            while parts and not work.errors:
                with work.lock:
                    part = parts.pop() if parts else None
                if part:
                    work.unpack_part(*part, last=False)
        except BaseException as error:
            work.errors.append(error)

    count = min(len(os.sched_getaffinity(0)), MAX_THREADS, len(parts))
    threads = [threading.Thread(target=take_parts) for _ in range(count - 1)]
    for thread in threads:
        thread.start()
    take_parts()
    try:
        for thread in threads:
            thread.join()
    except BaseException as error:  # A signal. No thread may write on while the caller rolls back.
        work.errors.append(error)
        for thread in threads:
            thread.join()
    if work.errors:
        raise work.errors[0]
    work.unpack_part(*last, last=True)
    if missing := work.files or work.directories:
        raise ValueError(f"the archive lacks {shown(min(missing))}")
    if work.bytes:
        raise ValueError("the archive holds less than its listing says")


class _Unpacking:
    """What the listing still expects, shared by the threads."""

    def __init__(
        self, root: int, archive: int, listing: Listing, wanted: Callable[[bytes], bool] | None
    ) -> None:
        self.root, self.archive, self.wanted = root, archive, wanted
        self.write: Write = members.write
        self.spared: Container[bytes] = ()
        self.await_bytes: Callable[[int], None] | None = None
        self.files = set(listing.files)
        self.directories = set(listing.directories)
        self.sockets = set(listing.sockets)
        self.bytes, self.is_aligned = listing.bytes, listing.is_aligned
        self.written: set[bytes] = set()
        self.linked_into: set[bytes] = set()
        self.errors: list[BaseException] = []
        self.lock = threading.Lock()

    def unpack_part(self, offset: int, size: int, *, last: bool) -> None:
        source: Any = _Range(self.archive, offset, size, self.await_bytes)
        if not self.is_aligned:
            source = zstandard.ZstdDecompressor(max_window_size=MAX_WINDOW).stream_reader(source)
        read = io.BufferedReader(source, 256 << 10).read

        unread = 0

        def data(size: int, _offset: int) -> bytes:
            nonlocal unread
            unread -= len(chunk := b"" if self.errors else read(size))
            return chunk

        try:
            with contextlib.closing(Tree(self.root)) as tree:
                while not self.errors and (member := tar.decode(read, skip_zeros=self.is_aligned)):
                    unread = stored = member.stored
                    self._admit(member, stored, last)
                    if member.path in self.sockets and stat.S_ISFIFO(member.mode):
                        member = member._replace(mode=stat.S_IFSOCK | stat.S_IMODE(member.mode))
                    if self.wanted is None or self._wants(member, self.wanted):
                        self.write(tree, member, data)
                    for start in range(0, unread, members.CHUNK):
                        tar.exactly(read, min(members.CHUNK, unread - start))
                    tar.exactly(read, tar.padding(stored))
            if read(1):  # Reading to the end also verifies the frame's checksum.
                raise ValueError("the archive goes on after its end")
        except zstandard.ZstdError as error:
            raise ValueError(f"the archive is damaged: {error}") from error

    def _admit(self, member: tar.TarMember, stored: int, last: bool) -> None:
        kind = stat.S_IFMT(member.mode)
        expected = self.directories if kind == stat.S_IFDIR else self.files
        with self.lock:
            if member.path not in expected or last != (kind in (0, stat.S_IFDIR)):
                raise ValueError(f"the archive has {shown(member.path)} where its listing does not")
            if not kind and member.link not in self.written:
                raise ValueError(f"{shown(member.path)} is a hard link to something outside the archive")
            expected.remove(member.path)
            self.written.add(member.path)
            self.bytes -= stored
            if self.bytes < 0:
                raise ValueError("the archive holds more than its listing says")
        for name in member.xattrs:
            if name.startswith(members.FOREIGN_XATTRS):
                raise ValueError(f"{shown(member.path)} has the reserved xattr {shown(name)}")

    def _wants(self, member: tar.TarMember, wanted: Callable[[bytes], bool]) -> bool:
        if member.path in self.spared:
            return False
        # A file that is written anew must get its other names back too, and their directories their times.
        if not stat.S_IFMT(member.mode) and wanted(member.link):
            self.linked_into.add(parent(member.path))
            return True
        return wanted(member.path) or member.path in self.linked_into


class _Range(io.RawIOBase):
    """A stretch of a file that several threads read at once."""

    def __init__(self, fd: int, offset: int, size: int, await_bytes: Callable[[int], None] | None) -> None:
        self._fd, self._offset, self._end, self._await_bytes = fd, offset, offset + size, await_bytes

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._await_bytes:
            self._await_bytes(min(self._offset + len(buffer), self._end))
        count = os.preadv(self._fd, [memoryview(buffer)[: self._end - self._offset]], self._offset)
        self._offset += count
        return count
