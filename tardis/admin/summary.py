"""What one job has on a store, at a glance. Reads manifests and sizes, never the images."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from tardis.checkpoint import manifest
from tardis.errors import Reason, RestoreError, StorageError, TardisError, reason_of
from tardis.store.blobs import Blobs
from tardis.store.deadline import with_deadline
from tardis.store.interface import JobStore
from tardis.store.model import ClaimState, Entry, Kind, Location, Note, Standing

T = TypeVar("T")
_TRIES = 5


@dataclass(frozen=True)
class Item:
    """A checkpoint, or files that a restore wound back."""

    kind: Kind
    # Where it is, to be shown. Only the store opens it.
    path: Location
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
    # It was put there by hand, and may have no manifest.
    is_foreign: bool = False
    # The size of each pack. These count in `size`, and other checkpoints may have them too.
    packs: Mapping[str, int] = field(default_factory=dict, hash=False)
    is_encrypted: bool = False
    # The other members of this group have checkpoints of the same id.
    group: str | None = None

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    def same_as(self, other: Item) -> bool:
        """Generations' numbers are used again."""
        return (self.kind, self.path, self.id, self.since) == (other.kind, other.path, other.id, other.since)


@dataclass(frozen=True)
class Summary:
    store: JobStore
    # The current checkpoint, those kept, those set aside, then saved files. Each kind has its newest first.
    items: tuple[Item, ...]
    claim: ClaimState | None
    # How long ago the claim was renewed. Two clocks go into this, so it never decides who holds a job.
    silence: float
    # By time.monotonic().
    seen_at: float
    crashes: int
    # Set if something other than a checkpoint is at the job's path.
    problem: str | None = None
    # Set if `gc` has removed the job's current checkpoint, and it has had none since.
    removed: Note | None = None
    standing: Standing = Standing()  # noqa: RUF009

    @property
    def current(self) -> Item | None:
        return next(iter(self.of_kind(Kind.CURRENT)), None)

    @property
    def size(self) -> int:
        return size_of(self.items)

    @property
    def left_behind(self) -> list[Item]:
        return [item for item in self.items if item.left_behind_on is not None]

    def of_kind(self, kind: Kind) -> list[Item]:
        return [item for item in self.items if item.kind == kind]


def size_of(items: Iterable[Item]) -> int:
    """What they take on the store together."""
    packs: dict[str, int] = {}
    own = 0
    for item in items:
        own += item.size - sum(item.packs.values())
        packs |= item.packs
    return own + sum(packs.values())


def freed_by(item: Item, among: Iterable[Item]) -> int:
    others = [each for each in among if not each.same_as(item)]
    return size_of([item, *others]) - size_of(others)


@with_deadline
def summarise(store: JobStore) -> Summary:
    head = store.head()
    aside = sorted((_item(store, entry) for entry in head.aside), key=lambda item: item.since)
    current = [_item(store, each) for each in (head.current, *reversed(head.kept)) if each]
    items = *current, *reversed(aside), *(_item(store, entry) for entry in reversed(head.saved))
    return Summary(
        store,
        items,
        head.claim,
        head.silence,
        time.monotonic(),
        head.history.crashes,
        head.obstruction,
        None if head.current else head.history.removed,
        head.history.standing,
    )


def following(
    store: JobStore, item: Item, read: Callable[[Item], T], again: Callable[[], bool] = lambda: True
) -> T:
    """What `read` gives for the checkpoint, or for the one that a running job has replaced it by meanwhile.

    `again` is asked before each further try.
    """
    for _ in range(_TRIES):
        try:
            return read(item)
        except (RestoreError, StorageError, OSError) as error:
            if reason_of(error) == Reason.STORAGE_STALLED:
                raise
            now = summarise(store)
            if any(each.same_as(item) for each in now.items):
                raise
            if item.kind != Kind.CURRENT or not now.current:
                raise TardisError(f"{item.name} was removed while it was read", reason="not_found") from error
            item = now.current
        if not again():
            break
    raise TardisError(
        "the job's next checkpoint replaced it while it was read", hint="Try again", reason=Reason.BUSY
    )


def _item(store: JobStore, entry: Entry) -> Item:
    def read(blobs: Blobs) -> Item:
        found = problem = reason = None
        try:
            found = manifest.load_unless_plain(blobs, entry.is_foreign or not entry.kind.is_checkpoint)
        except RestoreError as error:
            problem, reason = error.message, error.reason
        except OSError as error:
            problem, reason = f"{manifest.NAME} cannot be read: {error.strerror}", Reason.IO_ERROR
        created, note = found.created if found else entry.modified, entry.note
        packs = found.files if found and found.format == 2 else {}
        return Item(
            entry.kind,
            entry.location,
            size=found.size if found else blobs.size(),
            created=created,
            since=max(created, entry.placed),
            id=found.id if found else None,
            note=note.message if note else None,
            problem=problem,
            reason=reason,
            left_behind_on=note.node if note and note.left_behind else None,
            is_foreign=entry.is_foreign,
            packs={name: file.size for name, file in packs.items()},
            is_encrypted=bool(found and found.key),
            group=found.group if found else None,
        )

    return store.read(entry, read)
