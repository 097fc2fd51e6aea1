"""One job's part of a store in a directory, on top of the layout and the claim."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from tardis.bundle.job import Job
from tardis.errors import Reason, StorageError, reason_of
from tardis.linux import mounts, worker
from tardis.store.deadline import on_store, with_deadline
from tardis.store.interface import Blobs, Lease, Named
from tardis.store.model import (
    ClaimState,
    Entry,
    Head,
    Holder,
    Kind,
)
from tardis.store.posix import absence, history, notes
from tardis.store.posix import claim as claims
from tardis.store.posix.blobs import DirectoryBlobs
from tardis.store.posix.claim import Claim
from tardis.store.posix.layout import Layout
from tardis.store.posix.lease import PosixLease
from tardis.trusted import make_trusted

T = TypeVar("T")


@dataclass(frozen=True, order=True)
class PosixJobStore:
    job: Job
    base: Path
    timeout: float | None = field(default=30, compare=False)

    @property
    def layout(self) -> Layout:
        return Layout(self.job, self.base)

    @property
    def location(self) -> Path:
        return self.layout.link

    def together(self, work: Callable[[], T], keep: int | None = None) -> T:
        return on_store(self, work, keep)

    @with_deadline
    def prepare(self) -> None:
        make_trusted(self.layout.link.parent)

    @with_deadline
    def is_shared(self) -> bool:
        return mounts.holding(self.base).is_network

    @with_deadline
    def head(self) -> Head:
        layout, current, obstruction = self.layout, None, None
        generations = layout.generations()
        try:
            current = layout.current()
        except StorageError as error:
            obstruction = error.message
        claim = claims.look(layout)
        renewed = _mtime(Claim(layout, claim.epoch, "").directory / "beat" if claim else layout.home)
        earlier = [self.entry(Kind.ASIDE, each) for each in generations if each != current]
        return Head(
            current=self.entry(Kind.CURRENT, current) if current else None,
            aside=tuple(each for each in earlier if each.kind == Kind.ASIDE),
            kept=tuple(each for each in earlier if each.kind == Kind.KEPT),
            saved=tuple(self.entry(Kind.SAVED, each) for each in layout.saved()),
            claim=claim,
            silence=time.time() - renewed,
            history=history.read(layout),
            obstruction=obstruction,
        )

    @with_deadline
    def claim(self) -> ClaimState | None:
        return claims.look(self.layout)

    @with_deadline
    def acquire(
        self,
        me: Holder,
        lives: Callable[[Holder], bool | None],
        wait: float,
        grace: float,
        *,
        borrow: bool = False,
    ) -> tuple[Lease, ClaimState | None]:
        try:
            claim, before = claims.acquire(self.layout, me, lives, wait, grace)
        except OSError as error:
            # The last holder's fence serves as well as a new one: it goes as soon as anyone gets the job.
            before = claims.look(self.layout) if borrow and reason_of(error) == Reason.DISK_FULL else None
            if not (before and before.holder and (before.free or lives(before.holder) is False)):
                raise
            return self.lease(before.epoch, before.holder.run), before
        return self.lease(claim.epoch, claim.run), before

    def lease(self, epoch: int, run: str) -> Lease:
        return PosixLease(self, Claim(self.layout, epoch, run))

    def read(self, entry: Named, work: Callable[[Blobs], T], keep: int | None = None) -> T:
        return self.together(lambda: work(DirectoryBlobs(self.path_of(entry))), keep)

    @with_deadline
    def local_directory(self, near: Path) -> Path | None:
        same_disk = self.base.stat().st_dev == near.stat().st_dev
        return self.layout.link if same_disk or mounts.holding(self.base).type == "tmpfs" else None

    @with_deadline
    def is_current_at(self, path: Path) -> bool:
        return bool(self.layout.current()) and path.resolve() == self.layout.link.resolve()

    @with_deadline
    def discard(self, entry: Named) -> None:
        self.layout.discard(self.path_of(entry))

    def clear_damage(self) -> None:
        """What obstructs a job here is somebody else's."""

    @with_deadline
    def purge(self) -> None:
        self.layout.purge()

    def path_of(self, entry: Named) -> Path:
        link = self.layout.link
        is_foreign = entry.kind == Kind.CURRENT and entry.name == link.name and not link.is_symlink()
        return link if is_foreign else self.layout.home / entry.name

    def entry(self, kind: Kind, path: Path) -> Entry:
        placed_by, note = self.layout.link if kind == Kind.CURRENT else path, None
        if kind == Kind.ASIDE:
            placed_by, kind = notes.path_of(path), Kind.with_note(note := notes.read(path))
        elif path.name.startswith("results-") and kind != Kind.CURRENT:
            kind = Kind.RESULTS
        return Entry(kind, path.name, path, _mtime(path), _mtime(placed_by), note, path == self.layout.link)


def _mtime(path: Path) -> float:
    worker.pulse()
    return found.st_mtime if (found := absence.unless_absent(os.lstat, path)) else 0
