"""Another process's userfaultfd: hearing of its missing pages and of changes to its layout, and filling in.

Addresses and lengths are counted in pages. No call waits.
"""

from __future__ import annotations

import contextlib
import ctypes
import enum
import errno
import os
import struct
from typing import NamedTuple

from tardis.linux import libc

PAGE = 4096
_SYS_USERFAULTFD = {"x86_64": 323, "aarch64": 282}.get(os.uname().machine)
_API, _WAKE, _COPY, _ZEROPAGE = 0xC018AA3F, 0x8010AA02, 0xC028AA03, 0xC020AA04
_VERSION, _EVENTS = 0xAA, 0b1001110
_MESSAGE = struct.Struct("=B7xQQQ")
# No process has this address, so a copy from it changes nothing.
_NOWHERE = PAGE


class Cause(enum.IntEnum):
    FAULT = 0x12
    FORK = 0x13
    REMAP = 0x14
    # The pages are discarded, as by MADV_DONTNEED, and the area stays.
    REMOVE = 0x15
    UNMAP = 0x16


class Report(NamedTuple):
    change: Cause
    pages: range = range(0)
    # For REMAP, where the pages are now. For FORK, the child's descriptor.
    target: int = 0


class FillResult(enum.Enum):
    DONE = enum.auto()
    # An event has yet to be read, or memory is short.
    LATER = enum.auto()
    PRESENT = enum.auto()
    # The pages are not all in one area that is watched.
    ELSEWHERE = enum.auto()
    # The process has exited, or has called exec.
    GONE = enum.auto()


_ANSWERS = {
    **dict.fromkeys((errno.EAGAIN, errno.ENOMEM), FillResult.LATER),
    **dict.fromkeys((errno.ESRCH, errno.ENOSPC), FillResult.GONE),
    errno.EEXIST: FillResult.PRESENT,
    errno.ENOENT: FillResult.ELSEWHERE,
}


def is_available() -> bool:
    if _SYS_USERFAULTFD and os.sysconf("SC_PAGE_SIZE") == PAGE:
        with contextlib.suppress(OSError), open(libc.call("syscall", _SYS_USERFAULTFD, 0), "rb", 0) as file:
            request = (ctypes.c_uint64 * 3)(_VERSION, _EVENTS)
            return not libc.call("ioctl", file.fileno(), _API, ctypes.addressof(request))
    return False


def read(fd: int) -> Report | None:
    """The thread that has changed the layout waits until this is called."""
    try:
        kind, first, second, third = _MESSAGE.unpack(os.read(fd, _MESSAGE.size))
    except BlockingIOError:
        return None
    match change := Cause(kind):
        case Cause.FAULT:
            return Report(change, range(second // PAGE, second // PAGE + 1))
        case Cause.FORK:
            return Report(change, target=first & 0xFFFFFFFF)
        case Cause.REMAP:
            return Report(change, range(first // PAGE, (first + third) // PAGE), second // PAGE)
    return Report(change, range(first // PAGE, second // PAGE))


def copy(fd: int, page: int, count: int, source: int) -> tuple[int, FillResult]:
    """From the address `source` in this process. Returns how many pages are in, and why no more."""
    return _fill(fd, _COPY, page * PAGE, source, count * PAGE, 0)


def zero(fd: int, page: int, count: int) -> tuple[int, FillResult]:
    return _fill(fd, _ZEROPAGE, page * PAGE, count * PAGE, 0)


def probe(fd: int, page: int) -> FillResult:
    """What a copy to that page would meet."""
    try:
        return copy(fd, page, 1, _NOWHERE)[1]
    except OSError as error:
        if error.errno != errno.EFAULT:
            raise
        return FillResult.DONE


def wake(fd: int, page: int) -> None:
    """Have the threads that wait for the page try again."""
    request = (ctypes.c_uint64 * 2)(page * PAGE, PAGE)
    libc.call("ioctl", fd, _WAKE, ctypes.addressof(request))


def _fill(fd: int, command: int, *fields: int) -> tuple[int, FillResult]:
    request = (ctypes.c_int64 * (len(fields) + 1))(*fields)
    try:
        libc.call("ioctl", fd, command, ctypes.addressof(request))
    except OSError as error:
        if error.errno not in _ANSWERS:
            raise
        return max(request[-1], 0) // PAGE, _ANSWERS[error.errno]
    return request[-1] // PAGE, FillResult.DONE
