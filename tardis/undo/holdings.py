"""What /proc says of the files that a job's processes have open, have mapped, or are opening."""

from __future__ import annotations

import contextlib
import os
import re
import stat
import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from tardis.linux import process
from tardis.linux.descriptors import owned
from tardis.linux.file_systems import NFS_NAME

DELETED = " (deleted)"
# For each system call that opens a file, the argument that has its flags, or the flags themselves.
_ARGUMENT, _FLAGS = {
    "x86_64": ({2: 1, 257: 2, 304: 2}, {59: 0, 322: 0, 85: os.O_WRONLY | os.O_CREAT | os.O_TRUNC}),
    "aarch64": ({56: 2, 265: 2}, {221: 0, 281: 0}),
}.get(os.uname().machine, ({}, {}))
_RENAMED_BY_NFS = re.compile(f"(^|/){NFS_NAME}$")
_OPENAT2 = 437
# For an open that cannot be looked into, such as a 32-bit program's or io_uring's.
_WORST = os.O_RDWR | os.O_CREAT


class Held(NamedTuple):
    # In the volume. None if that name has been removed.
    path: str | None
    # In /proc.
    link: str
    flags: int
    # None for a mapping.
    position: int | None
    is_leased: bool = False
    # Names that only stand for its removal: NFS renames an open file instead.
    false_names: int = 0


def flags_of_open(thread: int) -> int:
    """Those with which a thread that waits for the watcher is opening a file."""
    with contextlib.suppress(OSError, ValueError, IndexError, struct.error):
        with owned(os.open(f"/proc/{thread}/syscall", os.O_RDONLY)) as fd:
            # The event can be read before the thread has gone to sleep.
            for _ in range(100_000):
                if not (text := os.pread(fd, 256, 0)).startswith(b"running"):
                    break
                os.sched_yield()
        number, *arguments = text.split()
        if (call := int(number)) in _ARGUMENT:
            return int(arguments[_ARGUMENT[call]], 16)
        if call == _OPENAT2:
            with open(f"/proc/{thread}/mem", "rb", buffering=0) as memory:
                return int(struct.unpack("=Q", os.pread(memory.fileno(), 8, int(arguments[2], 16)))[0])
        return _FLAGS.get(call, _WORST)
    return _WORST


def held(init: int, in_volume: Callable[[str], str | None]) -> Iterator[Held]:
    """`in_volume` turns a path of the container's into the volume's. A process's cwd counts too."""
    for pid in process.tree(init):
        for link, flags in _links(pid):
            with contextlib.suppress(OSError):
                target = os.readlink(link)
                if (path := in_volume(target.removesuffix(DELETED))) is None:
                    continue
                false_names = int(bool(_RENAMED_BY_NFS.search(path)))
                name = None if false_names or target.endswith(DELETED) else path
                if flags is not None:
                    yield Held(name, link, flags, None, False, false_names)
                    continue
                with open(link.replace("/fd/", "/fdinfo/"), "rb", buffering=0) as file:
                    words = file.read(4096).split()
                yield Held(name, link, int(words[3], 8), int(words[1]), b"LEASE" in words, false_names)


def _links(pid: int) -> Iterator[tuple[str, int | None]]:
    yield f"/proc/{pid}/cwd", os.O_DIRECTORY
    with contextlib.suppress(OSError):
        yield from ((f"/proc/{pid}/fd/{number}", None) for number in os.listdir(f"/proc/{pid}/fd"))
        with open(f"/proc/{pid}/maps", "rb") as maps:
            shared = [row[0] for row in map(bytes.split, maps) if row[1].endswith(b"s") and row[5:]]
        for span in shared:
            link = f"/proc/{pid}/map_files/" + "-".join(f"{int(each, 16):x}" for each in span.split(b"-"))
            with contextlib.suppress(OSError):
                # The link's mode is the one that the file was opened with.
                yield link, os.O_RDWR if os.lstat(link).st_mode & stat.S_IWUSR else os.O_RDONLY
