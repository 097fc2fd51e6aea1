"""One job's part of a store in a directory: JobStore and Lease, on top of the layout and the claim."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from tardis import files, log, mounts, worker
from tardis.bundle.job import Job
from tardis.errors import ClaimError, Reason, StorageError, reason_of
from tardis.store import events
from tardis.store.deadline import on_store, with_deadline
from tardis.store.interface import Blobs, Lease, Named, Writing
from tardis.store.model import (
    KEPT,
    ClaimPhase,
    ClaimState,
    Draft,
    Entry,
    Head,
    History,
    Holder,
    Kind,
    LeaseId,
    Location,
    Note,
    name_for_files,
)
from tardis.store.posix import absence, history, notes
from tardis.store.posix import claim as claims
from tardis.store.posix.blobs import DirectoryBlobs
from tardis.store.posix.claim import Claim
from tardis.store.posix.layout import Layout
from tardis.store.renewal import Outcome, Renewer
from tardis.store.writing import BackgroundWriting, copy_files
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


@dataclass(frozen=True)
class PosixLease:
    store: PosixJobStore
    claim: Claim

    @property
    def base(self) -> Path:
        return self.store.base

    @property
    def timeout(self) -> float | None:
        return self.store.timeout

    @property
    def id(self) -> LeaseId:
        return LeaseId(self.base, self.store.job, self.claim.epoch, self.claim.run)

    @with_deadline
    def is_held(self) -> bool:
        return not self.claim.taken_over()

    @with_deadline
    def check(self) -> None:
        self.claim.check()

    @with_deadline
    def confirm(self) -> None:
        self.claim.confirm()

    def keep_alive(self, seconds: float, renewed: Callable[[float], None] | None = None) -> Renewer:
        (renewer := Renewer(self._renew, seconds, renewed)).start()
        return renewer

    @with_deadline
    def announce(self, phase: ClaimPhase) -> None:
        self.claim.announce(phase)

    @with_deadline
    def release(self) -> None:
        self.store.layout.abandon(self.claim.fence)
        self.claim.announce(ClaimPhase.RELEASED)
        self.claim.drop()

    @with_deadline
    def begin(self, kind: Kind = Kind.CURRENT, phase: ClaimPhase | None = None) -> Draft:
        if phase:
            self.claim.announce(phase)
        return Draft(self.store.layout.begin(self.claim.fence).name)

    @with_deadline
    def abandon(self) -> None:
        self.store.layout.abandon(self.claim.fence)

    def write(self, target: Draft | Named, work: Callable[[Blobs], T], keep: int | None = None) -> T:
        def run() -> T:
            self.claim.check()
            return work(self._blobs(target))

        return self.store.together(run, keep)

    def start_writing(self, draft: Draft, work: Callable[[Blobs], T], keep: int | None = None) -> Writing[T]:
        return BackgroundWriting(self, self.timeout, lambda: work(self._blobs(draft)), keep)

    def local_directory(self, draft: Draft, near: Path) -> Path | None:
        return self.store.local_directory(near) and self._path_of(draft)

    @with_deadline
    def commit(self, checkpoint: Draft | Named, *, keep: Note | None, most_kept: int | None = None) -> Entry:
        self.claim.check()
        layout, fence = self.store.layout, self.claim.fence
        if keep:
            self._note_current(keep)
        final = layout.commit(self._path_of(checkpoint), fence, discard_previous=not keep)
        if most_kept is not None:
            with log.tolerated("storage.cleanup_failed", "earlier checkpoints were left"):
                for surplus in self.store.head().kept[::-1][most_kept:]:
                    # An operator may be removing it too.
                    with contextlib.suppress(FileNotFoundError):
                        layout.discard(self.store.path_of(surplus), fence)
        return self.store.entry(Kind.CURRENT, final)

    @with_deadline
    def replace(self, entry: Entry, draft: Draft) -> Entry:
        files.sync(written := self._path_of(draft))
        if entry.kind == Kind.CURRENT:
            return self.commit(draft, keep=None)
        # The name of files says when they were saved.
        final = self.store.layout.home / (draft.name if entry.kind.is_checkpoint else f"{entry.name}-2")
        if entry.note:
            notes.write(final, entry.note, self.claim.fence)
        files.sync(written.rename(final).parent)
        self.remove(entry)
        return self.store.entry(Kind.ASIDE if entry.kind.is_checkpoint else entry.kind, final)

    @with_deadline
    def set_aside(self, note: Note) -> None:
        self._note_current(note)
        self.store.layout.withdraw(self.claim.fence)

    @with_deadline
    def annotate(self, entry: Named, note: Note) -> None:
        had_one = notes.read(generation := self.store.path_of(entry))
        notes.write(generation, note, self.claim.fence)
        if not had_one or had_one.reason == KEPT.reason:
            events.set_aside(generation.name, generation, note)

    @with_deadline
    def remove(self, entry: Named) -> None:
        if entry.kind == Kind.CURRENT:
            self.store.layout.remove_current(self.claim.fence)
        else:
            self.store.layout.discard(self.store.path_of(entry), self.claim.fence)

    @with_deadline
    def save_files(self, paths: Sequence[Path]) -> Location:
        (draft := self.claim.fence / name_for_files(Kind.SAVED, self.claim.run)).mkdir(0o700)
        copy_files(paths, DirectoryBlobs(draft))
        return self.file(Draft(draft.name), Kind.SAVED).location

    @with_deadline
    def file(self, draft: Draft, kind: Kind) -> Entry:
        files.sync(self._path_of(draft))
        final = self._path_of(draft).rename(self.store.layout.home / name_for_files(kind, self.claim.run))
        files.sync(final.parent)
        return self.store.entry(kind, final)

    @with_deadline
    def write_history(self, new: History) -> None:
        history.write(self.claim, new)

    def _renew(self) -> Outcome:
        try:
            return Outcome.RENEWED if self.claim.renew() else Outcome.CONTESTED
        except ClaimError:
            return Outcome.TAKEN_OVER if claims.look(self.store.layout) else Outcome.GONE

    def _note_current(self, note: Note) -> None:
        """While it is still current, so that it is never set aside without its reason or its protection."""
        generation = self.store.layout.current_generation(self.claim.fence)
        if generation and generation.exists():
            notes.write(generation, note, self.claim.fence)
            events.set_aside(generation.name, generation, note)

    def _path_of(self, target: Draft | Named) -> Path:
        return self.claim.fence / target.name if isinstance(target, Draft) else self.store.path_of(target)

    def _blobs(self, target: Draft | Named) -> Blobs:
        return DirectoryBlobs(self._path_of(target), None if isinstance(target, Draft) else self.claim.fence)


def _mtime(path: Path) -> float:
    worker.pulse()
    return found.st_mtime if (found := absence.unless_absent(os.lstat, path)) else 0
