"""Where the pages that CRIU reads from files wait for it: in memory if they are many, and if they fit."""

from __future__ import annotations

import enum
import os
from pathlib import Path

from tardis import units
from tardis.linux import libc, memory

_FEW = 64 * units.MIB
_SPARE = 256 * units.MIB


class Medium(enum.StrEnum):
    DISK = "disk"
    MEMORY = "memory"
    # In memory, which CRIU frees as it reads. If that restore is cut off, the next has to fetch again.
    PASSING = "passing"


def choose(home: Path, size: int, resident: int, *, is_read_once: bool) -> Medium:
    """For `size` bytes of a job that will have `resident`. A fetch that is taken up keeps the choice."""
    if earlier := [each for each in Medium if (home / each).exists()]:
        return earlier[0]
    chosen, disk = Medium.DISK, os.statvfs(home)
    if size > _FEW:
        room = memory.available() - _SPARE
        if size + resident <= room:
            chosen = Medium.MEMORY
        elif is_read_once and size > disk.f_bavail * disk.f_frsize - _SPARE and size <= room:
            chosen = Medium.PASSING
    (home / chosen).touch()
    return chosen


def directory(images: Path, medium: Medium, size: int) -> Path:
    """`scratch.drop_fetched` unmounts it."""
    if medium == Medium.DISK:
        return images
    (point := images / "pages").mkdir(0o700, exist_ok=True)
    if not point.is_mount():
        libc.mount("tmpfs", point, libc.MS_NODEV, f"size={size + _SPARE},mode=0700")
    return point
