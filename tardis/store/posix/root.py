"""A whole store in a directory."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from tardis import files
from tardis.bundle.job import Job
from tardis.store.deadline import bounded, on_store, with_deadline
from tardis.store.interface import JobStore
from tardis.store.posix import layout
from tardis.store.posix.job import PosixJobStore

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class PosixStore:
    base: Path
    timeout: float | None

    def together(self, work: Callable[[], T]) -> T:
        return on_store(self, work)

    @with_deadline
    def jobs(self) -> list[JobStore]:
        return [PosixJobStore(each.job, self.base, self.timeout) for each in layout.jobs_in(self.base)]

    def each(self, work: Callable[[T], R], items: Iterable[T]) -> list[R]:
        return self.together(lambda: list(map(work, items)))

    def take_turn(self, chore: str, every: float) -> bool:
        return True

    def purge(self, patience: float, job: Job | None = None) -> None:
        for path in self.together(lambda: layout.trash_in(self.base)):
            bounded(f"the store {self.base}", patience, functools.partial(files.remove_tree, path))
