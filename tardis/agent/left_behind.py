"""Looking through this node's stores for jobs that have left a better run behind, on whichever node."""

from __future__ import annotations

import contextlib
import threading
import time
from pathlib import Path

from tardis.bundle.job import Job
from tardis.checkpoint import left_behind
from tardis.checkpoint import store as stores
from tardis.errors import StorageError
from tardis.lifecycle import storage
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
            with contextlib.suppress(OSError):
                self.jobs = [store.job for store in stores.jobs_in(self._base) if _has_one(store)]
            time.sleep(min(max((time.thread_time() - began) * _REST, _EVERY), _LONGEST_REST))


def _has_one(store: stores.Store) -> bool:
    with contextlib.suppress(StorageError):
        return bool(left_behind.find(store))
    return False


class LeftBehind:
    def __init__(self) -> None:
        self._scanners: dict[Path, _Scanner] = {}
        self._next_look = 0.0

    def tick(self, settings: Settings) -> None:
        if time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + _EVERY
        for base in {settings.checkpoint_dir, *storage.used_stores(settings)} - self._scanners.keys():
            self._scanners[base] = _Scanner(base)
            self._scanners[base].start()

    def jobs(self) -> list[Job]:
        return [job for scanner in list(self._scanners.values()) for job in scanner.jobs]
