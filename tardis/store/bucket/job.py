"""One job's part of a store in a bucket."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from tardis.bundle.job import Job
from tardis.errors import ClaimError
from tardis.store import waiting
from tardis.store.bucket import garbage, head, layout, probe
from tardis.store.bucket.blobs import BucketBlobs
from tardis.store.bucket.head import Filed, HeadObject, State
from tardis.store.bucket.lease import BucketLease
from tardis.store.bucket.reach import InBucket
from tardis.store.interface import Blobs, Lease, Named
from tardis.store.model import ClaimPhase, ClaimState, Entry, Head, History, Holder, Kind

T = TypeVar("T")
# Each look is a request.
_POLL = 0.25


@dataclass(frozen=True)
class BucketJobStore(InBucket):
    job: Job

    @property
    def location(self) -> str:
        return f"{self.base}/{layout.data_of(self.job)}"

    @property
    def head_object(self) -> HeadObject:
        return head.of(self.objects, self.job)

    def prepare(self) -> None:
        def work() -> None:
            self.objects.check_settings()
            probe.check_conditions(self.objects)

        self.together(work)

    def is_shared(self) -> bool:
        return True

    def head(self) -> Head:
        try:
            state = self.together(self.head_object.read)
        except head.UnreadableError as error:
            return Head(None, (), (), None, 0, History(), error.message)

        def of_kind(*kinds: Kind) -> tuple[Entry, ...]:
            return tuple(self.entry(each) for each in state.entries if each.kind in kinds)

        return Head(
            current=self.entry(state.current) if state.current else None,
            aside=of_kind(Kind.ASIDE),
            kept=of_kind(Kind.KEPT),
            saved=of_kind(Kind.SAVED, Kind.RESULTS),
            claim=state.claim,
            silence=time.time() - state.renewed,
            history=state.history,
        )

    def claim(self) -> ClaimState | None:
        return self.together(lambda: self.head_object.read(prove_absence=False)).claim

    def acquire(
        self,
        me: Holder,
        lives: Callable[[Holder], bool | None],
        wait: float,
        grace: float,
        *,
        borrow: bool = False,
    ) -> tuple[Lease, ClaimState | None]:
        def take(seen: ClaimState | None) -> Lease | None:
            def edit(old: State) -> State:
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

        patience = waiting.Patience(wait, grace, _POLL)
        return self.together(lambda: waiting.for_claim(self.job, self.claim, take, me, lives, patience))

    def lease(self, epoch: int, run: str) -> Lease:
        return BucketLease(self, epoch, run)

    def read(self, entry: Named, work: Callable[[Blobs], T], keep: int | None = None) -> T:
        return self.together(lambda: work(self.blobs(entry.name)), keep)

    def local_directory(self, near: Path) -> None:
        return None

    def is_current_at(self, path: Path) -> bool:
        return False

    def discard(self, entry: Named) -> None:
        def edit(old: State) -> State:
            if old.current and old.current.name == entry.name:
                raise ClaimError(f"{entry.name} has become the job's current checkpoint")
            return old.without(entry.name)

        self.together(lambda: self.head_object.change(edit))

    def clear_damage(self) -> None:
        def work() -> None:
            keys = (each.key.split("/") for each in self.objects.below(layout.data_of(self.job)))
            names = sorted(
                {key[3] for key in keys if key[3].startswith("results-") and head.NAME.fullmatch(key[3])}
            )
            now = time.time()
            self.head_object.replace_damaged(tuple(Filed(name, Kind.RESULTS, now, now) for name in names))

        self.together(work)

    def purge(self) -> None:
        def work() -> None:
            keys = [each.key for each in self.objects.below(layout.data_of(self.job))]
            garbage.collect(self.objects, self.job, keys)

        self.together(work)

    def blobs(self, name: str) -> BucketBlobs:
        return BucketBlobs(self.objects, layout.data_of(self.job), name)

    def entry(self, filed: Filed) -> Entry:
        location = f"{self.location}/{filed.name}"
        return Entry(filed.kind, filed.name, location, filed.modified, filed.placed, filed.note)
