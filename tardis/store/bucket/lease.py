"""A holder's changes to a job in a bucket. Each is one write of the head, which also has the claim."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from dataclasses import replace

from tardis.errors import ClaimError, Reason, StorageError
from tardis.store.blobs import Blobs
from tardis.store.bucket import head, layout
from tardis.store.bucket.blobs import BucketBlobs
from tardis.store.bucket.head import Filed, HeadContent, HeadObject
from tardis.store.bucket.objects import InBucket
from tardis.store.deadline import with_deadline
from tardis.store.interface import Lease, Named
from tardis.store.model import ClaimPhase, Draft, Entry, History, Kind, Note, name_for_files, taken_over
from tardis.store.renewal import Outcome

# The part of a lease that one renewal may take. A later one that succeeds counts for more.
_RENEWAL = 0.4


class BucketLease(InBucket, Lease):
    @property
    def _head(self) -> HeadObject:
        return head.of(self.objects, self.store.job)

    @with_deadline
    def is_held(self) -> bool:
        return self._is_ours(self._head.read())

    def confirm(self) -> None:
        def edit(old: HeadContent) -> HeadContent:
            if old.claim and old.claim.free:
                raise ClaimError(
                    f"the claim on the job {self.store.job} has been released", reason="claim_lost"
                )
            return _renewed(old)

        self._change(edit)

    def announce(self, phase: ClaimPhase) -> None:
        self._change(lambda old: replace(old, phase=phase))

    @with_deadline
    def release(self) -> None:
        def edit(old: HeadContent) -> HeadContent:
            if not self._is_ours(old):
                return old
            if old.entries or old.history != History():
                return replace(old, phase=ClaimPhase.RELEASED, draft=None)
            # The head is never deleted: that cannot be made conditional.
            return HeadContent(old.nonce, old.epoch, old.drafts)

        self._head.change(edit)

    def begin(self, kind: Kind = Kind.CURRENT, phase: ClaimPhase | None = None) -> Draft:
        prefix = "gen" if kind.is_checkpoint else name_for_files(kind, self.id.run)

        def edit(old: HeadContent) -> HeadContent:
            number = old.drafts + 1
            return replace(old, drafts=number, draft=f"{prefix}-{number}", phase=phase or old.phase)

        return Draft(self._change(edit).draft or "")

    def abandon(self) -> None:
        self._change(lambda old: replace(old, draft=None))

    def commit(self, checkpoint: Draft | Named, *, keep: Note | None, most_kept: int | None = None) -> Entry:
        now, replaced = time.time(), list[Filed]()

        def edit(old: HeadContent) -> HeadContent:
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

        current = self._entry(self._change(edit).current)
        if keep and replaced:
            self._log_set_aside(replaced[0].name, self._entry(replaced[0]).location, keep)
        return current

    def replace(self, entry: Entry, draft: Draft) -> Entry:
        def edit(old: HeadContent) -> HeadContent:
            if old.named(draft.name):
                return old
            if old.draft != draft.name or not (earlier := old.named(entry.name)):
                raise StorageError(f"{entry.name} of the job {self.store.job} has been removed")
            later = replace(earlier, name=draft.name)
            entries = tuple(later if it is earlier else it for it in old.entries)
            return replace(old, draft=None, entries=entries)

        return self._entry(self._change(edit).named(draft.name))

    @with_deadline
    def set_aside(self, note: Note) -> None:
        if current := self._head.read().current:
            self.annotate(current, note)
        else:
            self.check()

    def annotate(self, entry: Named, note: Note) -> None:
        before = list[Filed]()

        def edit(old: HeadContent) -> HeadContent:
            if not (filed := old.named(entry.name)) or filed.note == note:
                return old
            before[:] = [filed]
            return old.with_entry(_noted(filed, note))

        self._change(edit)
        if before and before[0].kind != Kind.ASIDE:
            self._log_set_aside(entry.name, self._entry(before[0]).location, note)

    def remove(self, entry: Named) -> None:
        self._change(lambda old: old.without(entry.name))

    def file(self, draft: Draft, kind: Kind) -> Entry:
        def edit(old: HeadContent) -> HeadContent:
            return old if old.named(draft.name) else self._filed(old, draft, kind, time.time())

        return self._entry(self._change(edit).named(draft.name))

    def write_history(self, history: History) -> None:
        self._change(lambda old: replace(old, history=history))

    def _renew(self, seconds: float) -> Outcome:
        found = head.of(replace(self.objects, patience=seconds * _RENEWAL), self.store.job)
        now = found.change(lambda old: _renewed(old) if self._is_ours(old) else old)
        if self._is_ours(now):
            return Outcome.RENEWED
        # Only a later head shows that the job has gone on without us. The bucket may get ours back.
        if now.epoch < self.id.epoch:
            message = f"the bucket {self.base} has lost the job's claim"
            hint = "Bring its content back, or remove the container"
            raise StorageError(message, hint=hint, reason=Reason.STORAGE_MISSING)
        return Outcome.TAKEN_OVER if now.holder else Outcome.GONE

    def _blobs(self, target: Draft | Named) -> Blobs:
        if not isinstance(target, Draft):
            raise StorageError("a checkpoint in a bucket is never changed")
        return BucketBlobs(self.objects, layout.data_of(self.store.job), target.name)

    def _entry(self, filed: Filed | None) -> Entry:
        assert filed
        return filed.entry(self.store.location)

    def _is_ours(self, state: HeadContent) -> bool:
        return bool(state.holder and (state.epoch, state.holder.run) == (self.id.epoch, self.id.run))

    @with_deadline
    def _change(self, edit: Callable[[HeadContent], HeadContent]) -> HeadContent:
        def if_ours(old: HeadContent) -> HeadContent:
            if not self._is_ours(old):
                raise taken_over(self.store.job, old.holder)
            return edit(old)

        return self._head.change(if_ours)

    def _filed(self, old: HeadContent, what: Draft | Named, kind: Kind, now: float) -> HeadContent:
        if isinstance(what, Draft) and old.draft == what.name:
            return replace(old, draft=None).with_entry(Filed(what.name, kind, now, now))
        # Its objects may have been collected by now.
        if not (earlier := old.named(what.name)):
            raise StorageError(f"{what.name} of the job {self.store.job} has been removed")
        return old.with_entry(replace(earlier, kind=kind, placed=now, note=None))


def _renewed(old: HeadContent) -> HeadContent:
    return replace(old, beat=os.urandom(8).hex(), renewed=time.time())


def _noted(entry: Filed, note: Note) -> Filed:
    return replace(entry, kind=Kind.with_note(note), placed=time.time(), note=note)
