"""Keeping what a file holds before the job writes to it, at the cost of what the job can destroy."""

from __future__ import annotations

import errno
import fcntl
import os
import zlib
from collections.abc import Callable

from tardis.linux import libc
from tardis.linux.file_systems import data_ranges

CHUNK = 1 << 20
# Above this, a file that is only written at its end is not copied whole.
SMALL = 4 << 20
# Above this, a file is copied only by a reflink: the job would wait too long.
_LARGEST = 8 << 30
_FICLONE, _SAMPLES, _PAGE = 0x40049409, 16, 4096
Ranges = list[tuple[int, int]]


def ranges(extent: str, size: int) -> Ranges:
    """The start and end of each part of a file that its copy has."""
    return {"whole": [(0, size)], "ends": [(0, CHUNK), (size - CHUNK, size)]}.get(extent, [])


def reflink(source: int, copy: int) -> bool:
    try:
        fcntl.ioctl(copy, _FICLONE, source)
    except OSError:
        return False
    return True


def can_copy(file: os.stat_result, near: int, *, is_limited: bool = True) -> bool:
    """A copy must not take the space that the job needs."""
    space, size = os.fstatvfs(near), min(file.st_size, file.st_blocks * 512 or file.st_size)
    has_room = not space.f_blocks or size * 2 <= space.f_bavail * space.f_frsize
    return has_room and (size <= _LARGEST or not is_limited)


def copy(source: int, target: int, parts: Ranges, pulse: Callable[[], None]) -> None:
    """To the same offsets, and without the holes. A network file system may do that on its server."""
    for start, end in (data for part in parts for data in data_ranges(source, *part)):
        while start < end:
            size = min(end - start, 32 * CHUNK)
            try:
                done = libc.copy_range(source, target, size, start)
            except OSError as error:
                if error.errno not in (errno.EXDEV, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL):
                    raise
                done = os.pwrite(target, os.pread(source, size, start), start)
            start = start + done if done else end
            if start < end:
                os.fdatasync(target)  # So that no later sync takes long.
            pulse()


def sample(fd: int, extent: str, size: int) -> str:
    """Tells a file that has only grown from one that was cut and has grown again."""
    if extent not in ("ends", "size"):
        return ""
    start, end = (CHUNK, size - CHUNK) if extent == "ends" else (0, size)
    last, total = max(end - _PAGE, start), 0
    for offset in sorted({start + (last - start) * step // _SAMPLES for step in range(_SAMPLES + 1)}):
        total = zlib.crc32(os.pread(fd, min(_PAGE, end - offset), offset), total)
    return f"{total:08x}"


def differing(one: int, other: int, parts: Ranges, pulse: Callable[[], None]) -> Ranges:
    found: Ranges = []
    for start, end in parts:
        for at in range(start, end, CHUNK):
            size = min(CHUNK, end - at)
            if os.pread(one, size, at) != os.pread(other, size, at):
                begin = found.pop()[0] if found and found[-1][1] == at else at
                found.append((begin, at + size))
            pulse()
    return found


def overwrite(source: int, target: int, parts: Ranges, pulse: Callable[[], None]) -> None:
    """Like `copy`, where the target has data in the place of the source's holes."""
    for start, end in parts:
        for at in range(start, end, CHUNK):
            data = memoryview(os.pread(source, size := min(CHUNK, end - at), at).ljust(size, b"\0"))
            while data:
                data = data[os.pwrite(target, data, at + size - len(data)) :]
            pulse()
