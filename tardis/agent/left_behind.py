"""Looking through this node's stores for jobs that have left a better run behind, on whichever node."""

from __future__ import annotations

import contextlib
import threading
import time
from pathlib import Path

from tardis import store
from tardis.bundle.job import Job
from tardis.checkpoint import left_behind
from tardis.errors import StorageError
from tardis.node import known_stores
from tardis.settings import Settings

_EVERY = 10
# A large or slow store is read for at most one part in so many of the time.
_REST = 500
_LONGEST_REST = 3600


class _Scanner(threading.Thread):
    """One for each store, so that a stalled store holds up no other."""

    def __init__(self, base: Path) -> None:
        super().__init__(daemon=True)
        self._base = base
        self.jobs: list[Job] = []

    def run(self) -> None:
        while True:
            began = time.thread_time()
            with contextlib.suppress(StorageError):
                present = store.open_store(self._base, timeout=None).jobs()
                self.jobs = [each.job for each in present if left_behind.find(each.head())]
            time.sleep(min(max((time.thread_time() - began) * _REST, _EVERY), _LONGEST_REST))


class LeftBehind:
    def __init__(self) -> None:
        self._scanners: dict[Path, _Scanner] = {}
        self._next_look = 0.0

    def tick(self, settings: Settings) -> None:
        if time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + _EVERY
        for base in {settings.checkpoint_dir, *known_stores.used(settings)} - self._scanners.keys():
            self._scanners[base] = _Scanner(base)
            self._scanners[base].start()

    def jobs(self) -> list[Job]:
        return [job for scanner in list(self._scanners.values()) for job in scanner.jobs]
