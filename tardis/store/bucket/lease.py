"""A holder's changes to a job in a bucket. Each is one write of the head, which also has the claim."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from tardis.errors import ClaimError, Reason, StorageError
from tardis.store import events
from tardis.store.bucket import head
from tardis.store.bucket.head import Filed, State
from tardis.store.interface import Blobs, Named, Writing
from tardis.store.model import (
    ClaimPhase,
    Draft,
    Entry,
    History,
    Kind,
    LeaseId,
    Location,
    Note,
    name_for_files,
    taken_over,
)
from tardis.store.renewal import Outcome, Renewer
from tardis.store.writing import BackgroundWriting, copy_files

if TYPE_CHECKING:
    from tardis.store.bucket.job import BucketJobStore

T = TypeVar("T")
# The part of a lease that one renewal may take. A later one that succeeds counts for more.
_RENEWAL = 0.4


@dataclass(frozen=True)
class BucketLease:
    store: BucketJobStore
    epoch: int
    run: str

    @property
    def id(self) -> LeaseId:
        return LeaseId(self.store.base, self.store.job, self.epoch, self.run)

    def is_held(self) -> bool:
        return self._is_ours(self.store.together(self.store.head_object.read))

    def check(self) -> None:
        self._change(lambda old: old)

    def confirm(self) -> None:
        def edit(old: State) -> State:
            if old.claim and old.claim.free:
                raise ClaimError(
                    f"the claim on the job {self.store.job} has been released", reason="claim_lost"
                )
            return _renewed(old)

        self._change(edit)

    def keep_alive(self, seconds: float, renewed: Callable[[float], None] | None = None) -> Renewer:
        found = head.of(replace(self.store.objects, patience=seconds * _RENEWAL), self.store.job)

        def renew() -> Outcome:
            now = found.change(lambda old: _renewed(old) if self._is_ours(old) else old)
            if self._is_ours(now):
                return Outcome.RENEWED
            # Only a later head shows that the job has gone on without us. The bucket may get ours back.
            if now.epoch < self.epoch:
                message = f"the bucket {self.store.base} has lost the job's claim"
                hint = "Bring its content back, or remove the container"
                raise StorageError(message, hint=hint, reason=Reason.STORAGE_MISSING)
            return Outcome.TAKEN_OVER if now.holder else Outcome.GONE

        (renewer := Renewer(renew, seconds, renewed)).start()
        return renewer

    def announce(self, phase: ClaimPhase) -> None:
        self._change(lambda old: replace(old, phase=phase))

    def release(self) -> None:
        def edit(old: State) -> State:
            if not self._is_ours(old):
                return old
            if old.entries or old.history != History():
                return replace(old, phase=ClaimPhase.RELEASED, draft=None)
            # The head is never deleted: that cannot be made conditional.
            return State(old.nonce, old.epoch, old.drafts)

        self.store.together(lambda: self.store.head_object.change(edit))

    def begin(self, kind: Kind = Kind.CURRENT, phase: ClaimPhase | None = None) -> Draft:
        prefix = "gen" if kind.is_checkpoint else name_for_files(kind, self.run)

        def edit(old: State) -> State:
            number = old.drafts + 1
            return replace(old, drafts=number, draft=f"{prefix}-{number}", phase=phase or old.phase)

        return Draft(self._change(edit).draft or "")

    def abandon(self) -> None:
        self._change(lambda old: replace(old, draft=None))

    def write(self, target: Draft | Named, work: Callable[[Blobs], T], keep: int | None = None) -> T:
        if not isinstance(target, Draft):
            raise StorageError("a checkpoint in a bucket is never changed")
        return self.store.together(lambda: work(self.store.blobs(target.name)), keep)

    def start_writing(self, draft: Draft, work: Callable[[Blobs], T], keep: int | None = None) -> Writing[T]:
        return BackgroundWriting(self, self.store.timeout, lambda: work(self.store.blobs(draft.name)), keep)

    def local_directory(self, draft: Draft, near: Path) -> None:
        return None

    def commit(self, checkpoint: Draft | Named, *, keep: Note | None, most_kept: int | None = None) -> Entry:
        now, replaced = time.time(), list[Filed]()

        def edit(old: State) -> State:
            if old.current and old.current.name == checkpoint.name:
                return old
            new = self._filed(old, checkpoint, Kind.CURRENT, now)
            replaced[:] = filter(None, [old.current])
            if old.current:
                new = new.with_entry(_noted(old.current, keep)) if keep else new.without(old.current.name)
            kept = [each for each in reversed(new.entries) if each.kind == Kind.KEPT]
            for surplus in () if most_kept is None else kept[most_kept:]:
                new = new.without(surplus.name)
            return new

        current = self._change(edit).current
        assert current
        if keep and replaced:
            self._log_set_aside(replaced[0], keep)
        return self.store.entry(current)

    def replace(self, entry: Entry, draft: Draft) -> Entry:
        def edit(old: State) -> State:
            if old.named(draft.name):
                return old
            if old.draft != draft.name or not (earlier := old.named(entry.name)):
                raise StorageError(f"{entry.name} of the job {self.store.job} has been removed")
            later = replace(earlier, name=draft.name)
            return replace(
                old, draft=None, entries=tuple(later if it is earlier else it for it in old.entries)
            )

        filed = self._change(edit).named(draft.name)
        assert filed
        return self.store.entry(filed)

    def set_aside(self, note: Note) -> None:
        def work() -> None:
            if current := self.store.head_object.read().current:
                self._note(current.name, note)
            else:
                self.check()

        self.store.together(work)

    def annotate(self, entry: Named, note: Note) -> None:
        self.store.together(lambda: self._note(entry.name, note))

    def remove(self, entry: Named) -> None:
        self._change(lambda old: old.without(entry.name))

    def save_files(self, paths: Sequence[Path]) -> Location:
        def work() -> Entry:
            self.write(draft := self.begin(Kind.SAVED), lambda blobs: copy_files(paths, blobs))
            return self.file(draft, Kind.SAVED)

        return self.store.together(work).location

    def file(self, draft: Draft, kind: Kind) -> Entry:
        state = self._change(
            lambda old: old if old.named(draft.name) else self._filed(old, draft, kind, time.time())
        )
        filed = state.named(draft.name)
        assert filed
        return self.store.entry(filed)

    def write_history(self, history: History) -> None:
        self._change(lambda old: replace(old, history=history))

    def _is_ours(self, state: State) -> bool:
        return bool(state.holder and (state.epoch, state.holder.run) == (self.epoch, self.run))

    def _change(self, edit: Callable[[State], State]) -> State:
        def fenced(old: State) -> State:
            if not self._is_ours(old):
                raise taken_over(self.store.job, old.holder)
            return edit(old)

        return self.store.together(lambda: self.store.head_object.change(fenced))

    def _filed(self, old: State, what: Draft | Named, kind: Kind, now: float) -> State:
        if isinstance(what, Draft) and old.draft == what.name:
            return replace(old, draft=None).with_entry(Filed(what.name, kind, now, now))
        # Its objects may have been collected by now.
        if not (earlier := old.named(what.name)):
            raise StorageError(f"{what.name} of the job {self.store.job} has been removed")
        return old.with_entry(replace(earlier, kind=kind, placed=now, note=None))

    def _note(self, name: str, note: Note) -> None:
        before = list[Filed]()

        def edit(old: State) -> State:
            if not (entry := old.named(name)) or entry.note == note:
                return old
            before[:] = [entry]
            return old.with_entry(_noted(entry, note))

        self._change(edit)
        if before and before[0].kind != Kind.ASIDE:
            self._log_set_aside(before[0], note)

    def _log_set_aside(self, entry: Filed, note: Note) -> None:
        events.set_aside(entry.name, self.store.entry(entry).location, note)


def _renewed(old: State) -> State:
    return replace(old, beat=os.urandom(8).hex(), renewed=time.time())


def _noted(entry: Filed, note: Note) -> Filed:
    return replace(entry, kind=Kind.with_note(note), placed=time.time(), note=note)
