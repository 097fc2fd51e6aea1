"""A store in a directory: on the node's disk, or on a network file system. See docs/internals/format.md.

The functions here answer those who guard or own such a directory. All else goes through `tardis.store`.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

from tardis.bundle.job import Job
from tardis.errors import Reason, StorageError
from tardis.store.deadline import bounded
from tardis.store.posix.layout import JOBS, Layout


class Footprint(NamedTuple):
    has_checkpoint: bool
    # The directories that are there even if the job has nothing.
    frame: set[Path]
    # For some of those, patterns of names that hold nothing of the job's.
    scraps: dict[Path, tuple[str, ...]]


def footprint(base: Path, job: Job) -> Footprint:
    link, home = Layout(job, base).link, Layout(job, base).home
    scraps: dict[Path, tuple[str, ...]] = {
        home: ("claim-*", ".claim-*"),
        home.parent: (".trash-*", ".claim-*"),
    }
    return Footprint(link.is_symlink() or any(home.glob("gen-*")), {link, home, *home.parents}, scraps)


def is_inside_a_job(path: Path) -> bool:
    return JOBS in path.parts


def reach_of(base: Path, job: Job) -> Path:
    """Whoever can write to this directory can forge the job's checkpoint."""
    return Layout(job, base).link.parent


def locate(typed: str, timeout: float, *, must_exist: bool) -> Path:
    """The store that an operator means. TARDIS_NETWORKFS_HOST_PATH has its store one level down."""

    def look() -> Path:
        base = Path(os.path.realpath(typed))
        if (base / "checkpoint").is_dir() and not any(base.glob(f"*/{JOBS}")):
            return base / "checkpoint"
        if not typed or not (base if must_exist else base.parent).is_dir():
            raise StorageError(f"there is no store at {typed!r}", reason=Reason.STORAGE_MISSING)
        return base

    return bounded(f"the store {Path(typed)}", timeout, look)
