"""What a whole store in a bucket and one job's part of it have in common."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from tardis.settings import Settings
from tardis.store.bucket.objects import Objects
from tardis.store.deadline import on_store

T = TypeVar("T")


@dataclass(frozen=True)
class InBucket:
    base: str
    timeout: float | None = field(compare=False)

    @property
    def objects(self) -> Objects:
        return Objects(self.base, self.timeout or Settings.store_timeout)

    def together(self, work: Callable[[], T], keep: int | None = None) -> T:
        self.objects.load()
        return on_store(self, work, keep)
