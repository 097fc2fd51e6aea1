"""What /proc says of a process's memory, and of the room for more."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tardis.linux import mounts, process

PAGE = os.sysconf("SC_PAGE_SIZE")
_AREA = re.compile(r"^(\w+)-(\w+) ...p .*?^Shared_Dirty: +(\d+).*?^Anonymous: +(\d+)", re.M | re.S)
# The top byte of an entry of pagemap, if the page is in memory and belongs to no file.
_OWN_PAGES = re.compile(b"[\x80-\x9f]+")
_ENTRIES = 1 << 17


class Area(NamedTuple):
    """A private mapping. All are in bytes."""

    start: int
    end: int
    # What it has in memory that no file has, and how much of that a fork has left it sharing.
    anonymous: int
    shared: int


def areas(pid: int) -> list[Area]:
    """Those that have memory of their own."""
    return [
        Area(int(start, 16), int(end, 16), int(own) << 10, min(int(shared), int(own)) << 10)
        for start, end, shared, own in _AREA.findall(process.read(pid, "smaps"))
        if own != "0"
    ]


def used_rows(pid: int, area: Area) -> Iterator[tuple[int, int]]:
    """The address and the size of each row of pages that the area has of its own. Raises OSError."""
    with open(f"/proc/{pid}/pagemap", "rb", buffering=0) as pagemap:
        for first in range(area.start // PAGE, end := area.end // PAGE, _ENTRIES):
            entries = os.pread(pagemap.fileno(), min(_ENTRIES, end - first) * 8, first * 8)
            for row in _OWN_PAGES.finditer(entries[7::8]):
                yield (first + row.start()) * PAGE, len(row[0]) * PAGE


def anonymous(pid: int) -> int:
    """Bytes, with each page that it shares counted whole. This is quick."""
    return _kib(process.read(pid, "status"), "RssAnon")


def proportional(pid: int, kind: str) -> int:
    """Bytes of the kind `Anon` or `Shmem`, with each page divided among those that share it."""
    return _kib(process.read(pid, "smaps_rollup"), f"Pss_{kind}")


def available(cgroup: Path | None = None) -> int:
    """Bytes that can still be taken, on the node and in that cgroup, or else in this process's own."""
    room = _kib(Path("/proc/meminfo").read_text(), "MemAvailable")
    for directory in (cgroup, *cgroup.parents) if cgroup else _own_cgroups():
        for limit, taken in ("memory.max", "anon|shmem"), ("memory.limit_in_bytes", "total_rss|total_shmem"):
            with contextlib.suppress(OSError, ValueError):
                most = int((directory / limit).read_text())
                used = re.findall(rf"^(?:{taken}) (\d+)", (directory / "memory.stat").read_text(), re.M)
                room = min(room, most - sum(map(int, used)))
    return room


def _own_cgroups() -> Iterator[Path]:
    points = [each.point for each in mounts.table() if each.type in ("cgroup", "cgroup2")]
    for name, path in process.cgroups_of(os.getpid()).items():
        if name in ("", "memory"):
            own = path.relative_to("/")
            yield from (point / each for point in points for each in (own, *own.parents))


def _kib(text: str, key: str) -> int:
    return int(found[1]) << 10 if (found := re.search(rf"^{key}:\s+(\d+)", text, re.M)) else 0
