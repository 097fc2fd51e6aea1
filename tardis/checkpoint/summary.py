"""What one job has on a store, at a glance. Reads manifests and sizes, never the images."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from tardis import worker
from tardis.checkpoint import claim as claims
from tardis.checkpoint import history, manifest, verify
from tardis.checkpoint import store as stores
from tardis.checkpoint.claim import Sighting
from tardis.checkpoint.store import Store
from tardis.errors import RestoreError, StorageError, TardisError

CURRENT, ASIDE, SAVED = "current", "set-aside", "saved-files"
T = TypeVar("T")
_TRIES = 5


@dataclass(frozen=True)
class Item:
    """A checkpoint, or files that a restore wound back."""

    kind: str
    path: Path
    size: int
    created: float
    # When it was taken, imported, recovered or set aside, whichever came last. Expiry counts from this.
    since: float
    id: str | None = None
    # Why it was set aside.
    note: str | None = None
    # Why its manifest cannot be used, and the reason code.
    problem: str | None = None
    reason: str | None = None
    # The node that started the job afresh beside it, for as long as it has more progress than the job.
    left_behind_on: str | None = None

    @property
    def name(self) -> str:
        return self.path.name

    def same_as(self, other: Item) -> bool:
        """Generations' numbers are used again."""
        return (self.kind, self.path, self.id, self.since) == (other.kind, other.path, other.id, other.since)


@dataclass(frozen=True)
class Summary:
    store: Store
    # The current checkpoint, those set aside, then saved files. Each kind has its newest first.
    items: tuple[Item, ...]
    claim: Sighting | None
    # How long ago the claim was renewed. Two clocks go into this, so it never decides who holds a job.
    silence: float
    # By time.monotonic().
    seen_at: float
    crashes: int
    # Set if something other than a checkpoint is at the job's path.
    problem: str | None = None

    @property
    def current(self) -> Item | None:
        return next(iter(self.of_kind(CURRENT)), None)

    @property
    def size(self) -> int:
        return sum(item.size for item in self.items)

    @property
    def left_behind(self) -> list[Item]:
        return [item for item in self.items if item.left_behind_on is not None]

    def of_kind(self, kind: str) -> list[Item]:
        return [item for item in self.items if item.kind == kind]


def summarise(store: Store) -> Summary:
    """Raises OSError if the store cannot be read."""
    generations, current, problem = store.generations(), None, None
    try:
        current = store.current()
    except StorageError as error:
        problem = error.message
    aside = [_checkpoint(ASIDE, g, g.with_suffix(".aside")) for g in generations if g != current]
    items = [
        *([_checkpoint(CURRENT, current, store.link)] if current else []),
        *sorted(aside, key=lambda item: item.since)[::-1],
        *(Item(SAVED, each, _size(each), _mtime(each), _mtime(each)) for each in reversed(store.saved())),
    ]
    seen = claims.look(store)
    silence = time.time() - _mtime(store.home / f"claim-{seen.epoch}" / "beat" if seen else store.home)
    crashes = history.read(store).crashes
    return Summary(store, tuple(items), seen, silence, time.monotonic(), crashes, problem)


def following(
    store: Store, item: Item, read: Callable[[Item], T], again: Callable[[], bool] = lambda: True
) -> T:
    """What `read` gives for the checkpoint, or for the one that a running job has replaced it by meanwhile.

    `again` is asked before each further try.
    """
    for _ in range(_TRIES):
        try:
            return read(item)
        except (RestoreError, OSError) as error:
            now = summarise(store)
            if any(each.same_as(item) for each in now.items):
                raise
            if item.kind != CURRENT or not now.current:
                raise TardisError(f"{item.name} was removed while it was read", reason="not_found") from error
            item = now.current
        if not again():
            break
    raise TardisError(
        "the job's next checkpoint replaced it while it was read", hint="Try again", reason="busy"
    )


def _checkpoint(kind: str, path: Path, placed_by: Path) -> Item:
    found = problem = reason = None
    try:
        # Only a real directory at the job's path may be the output of plain runc, which has no manifest.
        found = manifest.read(path) if path != placed_by or verify.has_manifest(path) else None
    except RestoreError as error:
        problem, reason = error.message, error.reason
    except OSError as error:
        problem, reason = f"{manifest.NAME} cannot be read: {error.strerror}", "io_error"
    created = found.created if found else _mtime(path)
    size = found.size if found else _size(path)
    since = max(created, _mtime(placed_by))
    note = stores.read_note(path) if kind == ASIDE else None
    why, left_behind_on = note.message if note else None, note.node if note and note.left_behind else None
    return Item(
        kind, path, size, created, since, found.id if found else None, why, problem, reason, left_behind_on
    )


def _mtime(path: Path) -> float:
    worker.pulse()
    try:
        return path.lstat().st_mtime
    except (FileNotFoundError, NotADirectoryError):
        return 0


def _size(directory: Path) -> int:
    total = 0
    for parent, _, names in os.walk(directory):
        for name in names:
            worker.pulse()
            with contextlib.suppress(FileNotFoundError):
                total += os.lstat(os.path.join(parent, name)).st_size
    return total
