"""What a whole store in a bucket, one job's part of it and a lease on that have in common."""

from __future__ import annotations

from tardis.settings import Settings
from tardis.store.bucket.objects import Objects
from tardis.store.deadline import OnStore


class InBucket(OnStore):
    @property
    def objects(self) -> Objects:
        return Objects(self.base, self.timeout or Settings.store_timeout)

    def _warm_up(self) -> None:
        self.objects.load()
