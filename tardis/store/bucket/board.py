"""A group's board in a bucket."""

from __future__ import annotations

import contextlib
from collections.abc import Collection

from tardis.store.board import MAX_SIZE, Board
from tardis.store.bucket import layout
from tardis.store.bucket.objects import InBucket
from tardis.store.deadline import with_deadline
from tardis.store.model import Location


class BucketBoard(InBucket, Board):
    @property
    def location(self) -> Location:
        return Location(f"{self.base}/{self._directory}")

    @with_deadline
    def names(self) -> list[str]:
        return [each.key.rpartition("/")[2] for each in self.objects.below(self._directory)]

    @with_deadline
    def read(self, name: str) -> bytes | None:
        with contextlib.suppress(FileNotFoundError):
            found = self.objects.get(f"{self._directory}/{name}", MAX_SIZE, prove_absence=False)
            return bytes(found.data or b"")
        return None

    @with_deadline
    def create(self, name: str, data: bytes) -> None:
        self.objects.swap(f"{self._directory}/{name}", data, None)

    @with_deadline
    def remove(self, names: Collection[str]) -> None:
        self.objects.delete([f"{self._directory}/{name}" for name in names])

    @property
    def _directory(self) -> str:
        return layout.board_of(self.namespace, self.name)
