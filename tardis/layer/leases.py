"""Files on which a process holds a write lease, as Samba does.

Opening such a file signals the holder and takes the lease away, so it is read through the holder's own
descriptor. A read lease is disturbed only by writers.
"""

from __future__ import annotations

import contextlib
import math
import os
import re
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from tardis.linux import libc, process

_WRITE_LEASE = re.compile(rb"LEASE +ACTIVE +WRITE +(-?\d+) \w+:\w+:(\d+)")
# In seconds. The kernel can take 20 ms to list its locks.
_GOOD_FOR = 0.5
_Holders = dict[tuple[int, int], tuple[int, int]]
_known: tuple[float, _Holders] = -math.inf, {}


def is_on(pid: int, number: int) -> bool:
    """Whether that descriptor of that process has a write lease."""
    with contextlib.suppress(OSError), open(f"/proc/{pid}/fdinfo/{number}", "rb", buffering=0) as file:
        return bool(_WRITE_LEASE.search(file.read(1 << 16)))
    return False


def is_held(found: os.stat_result) -> bool:
    return (found.st_dev, found.st_ino) in _holders()


def borrow(found: os.stat_result) -> int | None:
    """A copy of the holder's descriptor, which shares its position. None if the file has no write lease."""
    if holder := _holders().get((found.st_dev, found.st_ino)):
        with contextlib.suppress(OSError):
            if os.path.samestat(os.fstat(fd := libc.copy_descriptor(*holder)), found):
                return fd
            os.close(fd)
    return None


def _holders() -> _Holders:
    global _known
    if time.monotonic() - _known[0] > _GOOD_FOR:
        rows = _WRITE_LEASE.findall(Path("/proc/locks").read_bytes())
        holders = dict(_held_by({int(pid) for pid, _ in rows}))
        # The kernel names the process that took a lease, which may have passed it on since.
        if len(holders) < len(rows):
            holders = dict(_held_by(process.all_pids()))
        _known = time.monotonic(), holders
    return _known[1]


def _held_by(pids: Iterable[int]) -> Iterator[tuple[tuple[int, int], tuple[int, int]]]:
    for pid in pids:
        with contextlib.suppress(OSError):
            for number in map(int, os.listdir(f"/proc/{pid}/fd")):
                if is_on(pid, number):
                    found = os.stat(f"/proc/{pid}/fd/{number}")
                    yield (found.st_dev, found.st_ino), (pid, number)
