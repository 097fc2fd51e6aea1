"""One job's part of a store in a bucket."""

from __future__ import annotations

import time
from dataclasses import replace

from tardis.errors import ClaimError
from tardis.store import waiting
from tardis.store.blobs import Blobs
from tardis.store.bucket import garbage, head, layout, probe
from tardis.store.bucket.blobs import BucketBlobs
from tardis.store.bucket.head import Filed, HeadContent, HeadObject
from tardis.store.bucket.lease import BucketLease
from tardis.store.bucket.objects import InBucket
from tardis.store.deadline import with_deadline
from tardis.store.interface import JobStore, Lease, Lives, Named
from tardis.store.model import ClaimPhase, ClaimState, Entry, Head, History, Holder, Kind, Location

# Each look is a request.
_POLL = 0.25


class BucketJobStore(InBucket, JobStore):
    @property
    def location(self) -> Location:
        return Location(f"{self.base}/{layout.data_of(self.job)}")

    @property
    def head_object(self) -> HeadObject:
        return head.of(self.objects, self.job)

    @with_deadline
    def prepare(self) -> None:
        self.objects.check_settings()
        probe.check_conditions(self.objects)

    @with_deadline
    def head(self) -> Head:
        try:
            state = self.head_object.read()
        except head.BadHeadError as error:
            return Head(None, (), (), None, 0, History(), error.message)

        def of_kind(*kinds: Kind) -> tuple[Entry, ...]:
            return tuple(each.entry(self.location) for each in state.entries if each.kind in kinds)

        return Head(
            current=state.current.entry(self.location) if state.current else None,
            aside=of_kind(Kind.ASIDE),
            kept=of_kind(Kind.KEPT),
            saved=of_kind(Kind.SAVED, Kind.RESULTS),
            claim=state.claim,
            silence=time.time() - state.renewed,
            history=state.history,
        )

    @with_deadline
    def claim(self) -> ClaimState | None:
        return self.head_object.read(prove_absence=False).claim

    @with_deadline
    def acquire(
        self, me: Holder, lives: Lives, wait: float, grace: float, *, borrow: bool = False
    ) -> tuple[Lease, ClaimState | None]:
        def take(seen: ClaimState | None) -> Lease | None:
            def edit(old: HeadContent) -> HeadContent:
                if old.holder == me:
                    return old
                if old.claim != seen:
                    raise ClaimError("another was quicker")
                taken = replace(old, epoch=old.epoch + 1, holder=me, phase=ClaimPhase.RUNNING, draft=None)
                return replace(taken, beat=me.run, renewed=time.time())

            try:
                return self.lease(self.head_object.change(edit).epoch, me.run)
            except ClaimError:
                return None

        return waiting.for_claim(self.job, self.claim, take, me, lives, wait, grace, _POLL)

    def lease(self, epoch: int, run: str) -> Lease:
        return BucketLease(self, epoch, run)

    @with_deadline
    def discard(self, entry: Named) -> None:
        def edit(old: HeadContent) -> HeadContent:
            if old.current and old.current.name == entry.name:
                raise ClaimError(f"{entry.name} has become the job's current checkpoint")
            return old.without(entry.name)

        self.head_object.change(edit)

    @with_deadline
    def clear_damage(self) -> None:
        keys = (each.key.split("/") for each in self.objects.below(layout.data_of(self.job)))
        names = {key[3] for key in keys if key[3].startswith("results-") and head.NAME.fullmatch(key[3])}
        now = time.time()
        self.head_object.replace_damaged(tuple(Filed(name, Kind.RESULTS, now, now) for name in sorted(names)))

    @with_deadline
    def purge(self) -> None:
        keys = [each.key for each in self.objects.below(layout.data_of(self.job))]
        garbage.collect(self.objects, self.job, keys)

    def _blobs(self, entry: Named) -> Blobs:
        return BucketBlobs(self.objects, layout.data_of(self.job), entry.name)
