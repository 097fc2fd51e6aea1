"""A whole store in a directory."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import TypeVar

from tardis import files
from tardis.bundle.job import Job
from tardis.store.deadline import bounded, on_store, with_deadline
from tardis.store.interface import JobStore, Store
from tardis.store.posix import board, layout
from tardis.store.posix.job import PosixJobStore

T = TypeVar("T")
R = TypeVar("R")


class PosixStore(Store):
    @with_deadline
    def jobs(self) -> list[JobStore]:
        return [PosixJobStore(self.base, self.timeout, it.job) for it in layout.jobs_in(self.base.directory)]

    @with_deadline
    def groups(self) -> list[tuple[str, str]]:
        return board.boards_in(self.base.directory)

    def each(self, work: Callable[[T], R], items: Iterable[T]) -> list[R]:
        return on_store(self, lambda: list(map(work, items)))

    def take_turn(self, chore: str, every: float) -> bool:
        return True

    def purge(self, patience: float, job: Job | None = None) -> None:
        for path in on_store(self, lambda: layout.trash_in(self.base.directory)):
            bounded(f"the store {self.base}", patience, functools.partial(files.remove_tree, path))
