"""A holder's changes to a job in a directory. Each goes through the claim's fence."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from tardis import files, log
from tardis.errors import ClaimError
from tardis.store import events
from tardis.store.deadline import with_deadline
from tardis.store.interface import Blobs, Named, Writing
from tardis.store.model import (
    KEPT,
    ClaimPhase,
    Draft,
    Entry,
    History,
    Kind,
    LeaseId,
    Location,
    Note,
    name_for_files,
)
from tardis.store.posix import claim as claims
from tardis.store.posix import history, notes
from tardis.store.posix.blobs import DirectoryBlobs
from tardis.store.posix.claim import Claim
from tardis.store.renewal import Outcome, Renewer
from tardis.store.writing import BackgroundWriting, copy_files

if TYPE_CHECKING:
    from tardis.store.posix.job import PosixJobStore

T = TypeVar("T")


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
