"""The system calls for watching and naming files that Python lacks. Each raises OSError."""

from __future__ import annotations

import ctypes
import os
import struct
from collections.abc import Iterator

from tardis.linux import libc

# fanotify's events. inotify has the same numbers for those that it shares.
MODIFY, ATTRIB, CLOSE_WRITE, MOVED_FROM, MOVED_TO, CREATE, DELETE = 2, 4, 8, 0x40, 0x80, 0x100, 0x200
OVERFLOW, OPEN_PERM, ON_CHILD, RENAME, ON_DIRECTORY = 0x4000, 0x10000, 0x8000000, 0x10000000, 0x40000000
# Flags of a mark.
INODE, MOUNT, FILE_SYSTEM = 0, 0x10, 0x100
_ADD, _REMOVE, _IGNORED, _IGNORED_FOR_GOOD, _EVICTABLE = 1, 2, 0x20, 0x40, 0x200
IGNORE = _IGNORED | _IGNORED_FOR_GOOD | _EVICTABLE
# Flags of a group.
_CLOEXEC, _NONBLOCK, _UNLIMITED = 1, 2, 0x30
HOLDING, WITH_THREADS, WITH_NAMES = 4, 0x100, 0x1E00

_IS_X86 = os.uname().machine == "x86_64"
_SYS_OPENAT2, _SYS_PERF_EVENT_OPEN = 437, 298 if _IS_X86 else 241
_NO_MOUNTS_NO_LINKS_BENEATH, _IN_ROOT = 0x1 | 0x4 | 0x8, 0x10
_AT_FDCWD, _AT_EMPTY_PATH, _AT_HANDLE_FID, _MAX_HANDLE = -100, 0x1000, 0x200, 128
_EVENT = struct.Struct("=IBxHQii")


def fanotify(flags: int) -> int:
    return libc.call("fanotify_init", flags | _CLOEXEC | _NONBLOCK | _UNLIMITED, os.O_RDONLY | os.O_CLOEXEC)


def mark(group: int, flags: int, events: int, fd: int) -> None:
    libc.call("fanotify_mark", group, _ADD | flags, events, _AT_FDCWD, b"/proc/self/fd/%d" % fd)


def stop_ignoring(group: int, events: int, fd: int) -> None:
    libc.call("fanotify_mark", group, _REMOVE | _IGNORED, events, _AT_FDCWD, b"/proc/self/fd/%d" % fd)


def read_events(group: int) -> Iterator[tuple[int, int, int, bytes]]:
    """Some of a group's events: the mask, descriptor, pid and further records of each."""
    try:
        # Each event of a group that holds opens takes a descriptor.
        raw, at = os.read(group, 1 << 14), 0
    except BlockingIOError:
        return
    while at < len(raw):
        size, _, header, mask, fd, pid = _EVENT.unpack_from(raw, at)
        yield mask, fd, pid, raw[at + header : at + size]
        at += size


def allow(group: int, fd: int) -> None:
    os.write(group, struct.pack("=iI", fd, 1))


def handle_of(fd: int) -> bytes:
    """The name that fanotify has for a file."""
    handle = ctypes.create_string_buffer(struct.pack("=I", _MAX_HANDLE), 8 + _MAX_HANDLE)
    mount = ctypes.c_int()
    try:
        libc.call("name_to_handle_at", fd, b"", handle, ctypes.byref(mount), _AT_EMPTY_PATH | _AT_HANDLE_FID)
    except OSError:  # That flag came with Linux 6.5.
        libc.call("name_to_handle_at", fd, b"", handle, ctypes.byref(mount), _AT_EMPTY_PATH)
    return handle.raw[: 8 + struct.unpack_from("=I", handle.raw)[0]]


def open_handle(mount: int, handle: bytes) -> int:
    return libc.call("open_by_handle_at", mount, handle, os.O_PATH | os.O_CLOEXEC)


def open_beneath(directory: int, path: str, flags: int, mode: int = 0) -> int:
    """Follows no link, and enters no other mount."""
    how = struct.pack("=3Q", flags | os.O_CLOEXEC, mode, _NO_MOUNTS_NO_LINKS_BENEATH)
    return libc.call("syscall", _SYS_OPENAT2, directory, os.fsencode(path or "."), how, len(how), about=path)


def open_in_root(root: int, path: str) -> int:
    how = struct.pack("=3Q", os.O_PATH | os.O_CLOEXEC, 0, _IN_ROOT)
    return libc.call("syscall", _SYS_OPENAT2, root, os.fsencode(path), how, len(how), about=path)


def task_events(cpu: int) -> int:
    """A perf event that counts nothing, and has a record for each task that starts or ends on a CPU."""
    software, dummy, with_tasks, cloexec = 1, 9, 1 << 13, 8
    attributes = struct.pack("=IIQ24xQ80x", software, 128, dummy, with_tasks)
    return libc.call("syscall", _SYS_PERF_EVENT_OPEN, attributes, -1, cpu, -1, cloexec)
