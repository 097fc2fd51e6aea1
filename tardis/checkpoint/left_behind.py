"""Good checkpoints that a job was started afresh beside, because a node could not restore them.

Such a checkpoint is kept from `gc`, and reported, until the job has run for longer again or has finished.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

from tardis import log
from tardis.checkpoint import manifest
from tardis.errors import StorageError
from tardis.store.interface import Lease
from tardis.store.model import Entry, Head, Note


def find(head: Head) -> list[tuple[Entry, Note]]:
    return [(entry, entry.note) for entry in head.aside if entry.note and entry.note.left_behind]


def warn(head: Head) -> None:
    """Tell this node's log, which may not have seen it happen."""
    for entry, note in find(head):
        message = describe(entry.name, note.node, note.message)
        log.warning("checkpoint.left_behind", message, reason="left_behind", path=entry.location)


def describe(name: str, node: str, cause: str) -> str:
    return f"a run with more progress was left behind on {node}, as {name}: {cause}"


def catch_up(lease: Lease, progress: float | None) -> None:
    """The job has now been saved after `progress` seconds of running. Infinity means that it has finished."""
    with contextlib.suppress(StorageError):
        for entry, note in find(lease.store.head()):
            found = lease.store.read(entry, manifest.load_if_usable)
            theirs = found.progress if found and found.progress is not None else math.inf
            if progress is not None and progress >= theirs:
                lease.annotate(entry, replace(note, left_behind=False))
