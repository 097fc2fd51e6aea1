"""One job's part of a store in a directory, on top of the layout and the claim."""

from __future__ import annotations

import time

from tardis.errors import Reason, StorageError, reason_of
from tardis.store.blobs import Blobs
from tardis.store.deadline import with_deadline
from tardis.store.interface import JobStore, Lease, Lives, Named
from tardis.store.model import ClaimState, Head, Holder, Kind, Location
from tardis.store.posix import claim as claims
from tardis.store.posix import entries, history
from tardis.store.posix.blobs import DirectoryBlobs
from tardis.store.posix.claim import Claim
from tardis.store.posix.layout import Layout
from tardis.store.posix.lease import PosixLease
from tardis.trusted import make_trusted


class PosixJobStore(JobStore):
    @property
    def layout(self) -> Layout:
        return Layout(self.job, self.base.directory)

    @property
    def location(self) -> Location:
        return Location(self.layout.link)

    @with_deadline
    def prepare(self) -> None:
        make_trusted(self.layout.link.parent)

    @with_deadline
    def head(self) -> Head:
        layout, current, obstruction = self.layout, None, None
        generations = layout.generations()
        try:
            current = layout.current()
        except StorageError as error:
            obstruction = error.message
        claim = claims.look(layout)
        renewed = entries.mtime(Claim(layout, claim.epoch, "").directory / "beat" if claim else layout.home)
        earlier = [entries.at(layout, Kind.ASIDE, each) for each in generations if each != current]
        return Head(
            current=entries.at(layout, Kind.CURRENT, current) if current else None,
            aside=tuple(each for each in earlier if each.kind == Kind.ASIDE),
            kept=tuple(each for each in earlier if each.kind == Kind.KEPT),
            saved=tuple(entries.at(layout, Kind.SAVED, each) for each in layout.saved()),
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
        self, me: Holder, lives: Lives, wait: float, grace: float, *, borrow: bool = False
    ) -> tuple[Lease, ClaimState | None]:
        try:
            claim, before = claims.acquire(self.layout, me, lives, wait, grace)
        except OSError as error:
            # The last holder's staging directory is as good as a new one: it goes once anyone gets the job.
            before = claims.look(self.layout) if borrow and reason_of(error) == Reason.DISK_FULL else None
            if not (before and before.holder and (before.free or lives(before.holder) is False)):
                raise
            return self.lease(before.epoch, before.holder.run), before
        return self.lease(claim.epoch, claim.run), before

    def lease(self, epoch: int, run: str) -> Lease:
        return PosixLease(self, epoch, run)

    @with_deadline
    def discard(self, entry: Named) -> None:
        self.layout.discard(entries.path_of(self.layout, entry))

    def clear_damage(self) -> None:
        """What obstructs a job here is somebody else's."""

    @with_deadline
    def purge(self) -> None:
        self.layout.purge()

    def _blobs(self, entry: Named) -> Blobs:
        return DirectoryBlobs(entries.path_of(self.layout, entry))
