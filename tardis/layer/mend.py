"""Giving a file the content of an archive's member in place, so that whoever has it open goes on with it."""

from __future__ import annotations

import contextlib
import errno
import os
import stat
from collections.abc import Iterator

from tardis.layer import member as members
from tardis.layer import tar
from tardis.layer.tree import Tree, by_descriptor
from tardis.linux.descriptors import owned
from tardis.linux.file_systems import data_ranges

_BLOCK = 64 << 10


@contextlib.contextmanager
def opened(tree: Tree, path: bytes, flags: int) -> Iterator[int]:
    """Opens nothing but a regular file, whatever has been put in its place."""
    directory, name = tree.at(path)
    with owned(os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=directory)) as pinned:
        if not stat.S_ISREG(os.fstat(pinned).st_mode):
            raise FileNotFoundError(errno.ENOENT, "it is no longer a regular file", path)
        with owned(os.open(by_descriptor(pinned), flags | os.O_NONBLOCK)) as fd:
            yield fd


def differences(fd: int, member: tar.TarMember, data: tar.ReadAt) -> Iterator[tuple[int, bytes, bytes]]:
    """Each block of the member that the file does not have: its offset, the file's bytes and the member's."""
    for offset, wanted in _content(fd, member, data):
        if (present := os.pread(fd, len(wanted), offset)) != wanted:
            for at in range(0, len(wanted), _BLOCK):
                if (old := present[at : at + _BLOCK]) != (new := wanted[at : at + _BLOCK]):
                    yield offset + at, old, new


def stretches(fd: int, start: int, end: int, most: int) -> Iterator[tuple[int, int]]:
    """The offsets and lengths of the file's data between two offsets, none longer than `most`."""
    for first, stop in data_ranges(fd, start, end):
        yield from ((at, min(most, stop - at)) for at in range(first, stop, most))


def _content(fd: int, member: tar.TarMember, data: tar.ReadAt) -> Iterator[tuple[int, bytes]]:
    """The member's data, and zeros wherever it has a hole and the file has none."""
    end = 0
    for offset, length in (*members.spans(member), (member.size, 0)):
        yield from ((at, bytes(size)) for at, size in stretches(fd, end, offset, members.CHUNK))
        yield from members.stored_chunks(member, data, offset, length)
        end = offset + length
