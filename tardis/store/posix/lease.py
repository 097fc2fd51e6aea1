"""A holder's changes to a job in a directory. Each goes through the claim's staging directory."""

from __future__ import annotations

import contextlib
from pathlib import Path

from tardis import files, log
from tardis.errors import ClaimError
from tardis.store.blobs import Blobs
from tardis.store.deadline import with_deadline
from tardis.store.interface import JobStore, Lease, Named
from tardis.store.model import KEPT, ClaimPhase, Draft, Entry, History, Kind, Note, name_for_files
from tardis.store.posix import claim as claims
from tardis.store.posix import entries, history, notes
from tardis.store.posix.blobs import DirectoryBlobs
from tardis.store.posix.claim import Claim
from tardis.store.posix.layout import Layout
from tardis.store.renewal import Outcome


class PosixLease(Lease):
    def __init__(self, store: JobStore, epoch: int, run: str) -> None:
        super().__init__(store, epoch, run)
        self.layout = Layout(store.job, store.base.directory)
        self.claim = Claim(self.layout, epoch, run)

    @with_deadline
    def is_held(self) -> bool:
        return not self.claim.taken_over()

    @with_deadline
    def confirm(self) -> None:
        self.claim.confirm()

    @with_deadline
    def announce(self, phase: ClaimPhase) -> None:
        self.claim.announce(phase)

    @with_deadline
    def release(self) -> None:
        self.layout.abandon(self.claim.staging)
        self.claim.announce(ClaimPhase.RELEASED)
        self.claim.drop()

    @with_deadline
    def begin(self, kind: Kind = Kind.CURRENT, phase: ClaimPhase | None = None) -> Draft:
        if phase:
            self.claim.announce(phase)
        return Draft(self.layout.begin(self.claim.staging).name)

    @with_deadline
    def abandon(self) -> None:
        self.layout.abandon(self.claim.staging)

    @with_deadline
    def commit(self, checkpoint: Draft | Named, *, keep: Note | None, most_kept: int | None = None) -> Entry:
        self.claim.check()
        layout, staging = self.layout, self.claim.staging
        if keep:
            self._note_current(keep)
        final = layout.commit(self._path_of(checkpoint), staging, discard_previous=not keep)
        if most_kept is not None:
            with log.tolerated("storage.cleanup_failed", "earlier checkpoints were left"):
                for surplus in self.store.head().kept[::-1][most_kept:]:
                    # An operator may be removing it too.
                    with contextlib.suppress(FileNotFoundError):
                        layout.discard(self._path_of(surplus), staging)
        return entries.at(self.layout, Kind.CURRENT, final)

    @with_deadline
    def replace(self, entry: Entry, draft: Draft) -> Entry:
        files.sync(written := self._path_of(draft))
        if entry.kind == Kind.CURRENT:
            return self.commit(draft, keep=None)
        # The name of files says when they were saved.
        final = self.layout.home / (draft.name if entry.kind.is_checkpoint else f"{entry.name}-2")
        if entry.note:
            notes.write(final, entry.note, self.claim.staging)
        files.sync(written.rename(final).parent)
        self.remove(entry)
        return entries.at(self.layout, Kind.ASIDE if entry.kind.is_checkpoint else entry.kind, final)

    @with_deadline
    def set_aside(self, note: Note) -> None:
        self._note_current(note)
        self.layout.withdraw(self.claim.staging)

    @with_deadline
    def annotate(self, entry: Named, note: Note) -> None:
        had_one = notes.read(generation := self._path_of(entry))
        notes.write(generation, note, self.claim.staging)
        if not had_one or had_one.reason == KEPT.reason:
            self._log_set_aside(generation.name, generation, note)

    @with_deadline
    def remove(self, entry: Named) -> None:
        if entry.kind == Kind.CURRENT:
            self.layout.remove_current(self.claim.staging)
        else:
            self.layout.discard(self._path_of(entry), self.claim.staging)

    @with_deadline
    def file(self, draft: Draft, kind: Kind) -> Entry:
        files.sync(self._path_of(draft))
        final = self._path_of(draft).rename(self.layout.home / name_for_files(kind, self.claim.run))
        files.sync(final.parent)
        return entries.at(self.layout, kind, final)

    @with_deadline
    def write_history(self, new: History) -> None:
        history.write(self.claim, new)

    def _renew(self, seconds: float) -> Outcome:
        try:
            return Outcome.RENEWED if self.claim.renew() else Outcome.CONTESTED
        except ClaimError:
            return Outcome.TAKEN_OVER if claims.look(self.layout) else Outcome.GONE

    def _note_current(self, note: Note) -> None:
        """While it is still current, so that it is never set aside without its reason or its protection."""
        generation = self.layout.current_generation(self.claim.staging)
        if generation and generation.exists():
            notes.write(generation, note, self.claim.staging)
            self._log_set_aside(generation.name, generation, note)

    def _path_of(self, target: Draft | Named) -> Path:
        if isinstance(target, Draft):
            return self.claim.staging / target.name
        return entries.path_of(self.layout, target)

    def _blobs(self, target: Draft | Named) -> Blobs:
        self.claim.check()
        staging = None if isinstance(target, Draft) else self.claim.staging
        return DirectoryBlobs(self._path_of(target), staging)
