"""Looking through this node's stores for jobs that have left a better run behind, on whichever node."""

from __future__ import annotations

import contextlib
import threading
import time

from tardis import store
from tardis.bundle.job import Job
from tardis.checkpoint import left_behind
from tardis.errors import StorageError
from tardis.node import known_stores
from tardis.node.context import Node
from tardis.store.interface import JobStore
from tardis.store.model import Location

_EVERY, _EVERY_IN_BUCKET = 10, 60
# A large or slow store is read for at most one part in so many of the time.
_REST = 500
_LONGEST_REST = 3600


class _Scanner(threading.Thread):
    """One for each store, so that a stalled store holds up no other."""

    def __init__(self, base: Location, node: Node) -> None:
        super().__init__(daemon=True)
        self._base, self._state = base, node.state
        self.jobs: list[Job] = []

    def run(self) -> None:
        every = _EVERY_IN_BUCKET if self._base.is_bucket else _EVERY
        while True:
            began = time.thread_time()
            with contextlib.suppress(StorageError):
                self.jobs = [each.job for each in self._present() if left_behind.find(each.head())]
            time.sleep(min(max((time.thread_time() - began) * _REST, every), _LONGEST_REST))

    def _present(self) -> list[JobStore]:
        if not self._base.is_bucket:
            return store.open_store(self._base, timeout=None).jobs()
        # Each request costs money, so each node asks only about its own jobs.
        ours = {each.job for each in self._state.records() if each.storage.store == self._base}
        return [store.open_job(self._base, job, timeout=None) for job in ours]


class LeftBehind:
    def __init__(self) -> None:
        self._scanners: dict[Location, _Scanner] = {}
        self._next_look = 0.0

    def tick(self, node: Node) -> None:
        if time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + _EVERY
        for base in {Location(node.checkpoint_dir), *known_stores.used(node)} - self._scanners.keys():
            self._scanners[base] = _Scanner(base, node)
            self._scanners[base].start()

    def jobs(self) -> list[Job]:
        return [job for scanner in list(self._scanners.values()) for job in scanner.jobs]
