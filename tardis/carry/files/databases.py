"""Open SQLite databases. SQLite remembers a file's inode number, and refuses to write once it has another.

No file system lets that number be chosen, so SQLite is told the new one. It also finds its locks by it.
"""

from __future__ import annotations

import contextlib
import os
import re
import stat
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tardis import log
from tardis.carry import details
from tardis.carry.base import Repair
from tardis.carry.situation import Restoring, Saving
from tardis.errors import Reason, RestoreError
from tardis.linux import worker
from tardis.linux.descriptors import Descriptor, borrowed
from tardis.linux.survey import Survey
from tardis.records import stored

_DETAILS = "databases"
_MAGIC = b"SQLite format 3\0"
# A database has no such header before its first table, or if it is encrypted.
_LIKELY_NAME = re.compile(r".*\.(db|sqlite|s3db|sl3)\w{0,2}", re.IGNORECASE | re.DOTALL)


@stored("inodes devices unproven")
class Inodes(NamedTuple):
    """By path."""

    inodes: dict[str, int]
    devices: dict[str, int] | None = None
    # These may be no databases at all.
    unproven: tuple[str, ...] = ()


class Databases(Repair):
    def note(self, saving: Saving) -> None:
        found, unproven = {}, set()
        for held in saving.survey.descriptors:
            if held.mount < 0 or held.is_deleted or not (saving.is_made_anew(held) or saving.bind_of(held)):
                continue
            if held.flags & os.O_RDWR and stat.S_ISREG((now := os.stat(held.link)).st_mode):
                if _header(held) == _MAGIC:
                    found[held.target] = now
                elif _LIKELY_NAME.fullmatch(held.target) or (not now.st_size and _has_sqlite(held.pid)):
                    found[held.target] = now
                    unproven.add(held.target)
        if found:
            inodes = {path: each.st_ino for path, each in found.items()}
            devices = {path: each.st_dev for path, each in found.items()}
            details.write(saving.images, _DETAILS, Inodes(inodes, devices, tuple(sorted(unproven))))

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        if then := details.read(restoring.images, _DETAILS, Inodes):
            late = RestoreError("one of the job's databases does not answer", reason=Reason.STORAGE_STALLED)
            for path in worker.bounded(partial(_renumber, survey, then), restoring.node.store_timeout, late):
                message = f"{path} is a copy now, and no SQLite was found in the job's memory to be told so"
                hint = "If SQLite refuses to write to it, have the job open it again"
                log.warning("restore.database_moved", message, path=path, hint=hint)


def _renumber(survey: Survey, then: Inodes) -> list[str]:
    """Returns the databases that have another inode number, which no process was told."""
    from tardis.carry.files import sqlite_memory

    holders: dict[tuple[str, int], list[Descriptor]] = {}
    for held in survey.descriptors:
        if held.target in then.inodes:
            holders.setdefault((held.target, held.pid), []).append(held)
    moved, told = set(), set(then.unproven)
    for (path, holder), same in holders.items():
        now, inode, device = os.stat(same[0].link), then.inodes[path], (then.devices or {}).get(path)
        if now.st_ino != inode:
            moved.add(path)
        differs = now.st_ino != inode or device not in (None, now.st_dev)
        numbers, is_sure = [each.number for each in same], path not in then.unproven
        if differs and sqlite_memory.renumber(holder, numbers, device, inode, now, is_sure=is_sure):
            told.add(path)
    return sorted(moved - told)


def _header(held: Descriptor) -> bytes:
    """Read through the job's own descriptor, since opening the file would break a lease on it."""
    with contextlib.suppress(OSError), borrowed(held.pid, held.number) as fd:
        return os.pread(fd, len(_MAGIC), 0)
    return b""


def _has_sqlite(pid: int) -> bool:
    return b"sqlite" in Path(f"/proc/{pid}/maps").read_bytes().lower()
