"""Getting a checkpoint of format 2 onto this node, in a process that goes on if the create is killed.

The kubelet ends a create after two minutes. The job's next create here finds what has been fetched.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import math
import os
import signal
import time
from collections.abc import Collection, Iterable
from pathlib import Path

import xxhash

from tardis import files, log
from tardis.bundle.job import Job
from tardis.checkpoint.keys import Key
from tardis.checkpoint.manifest import Manifest
from tardis.checkpoint.packs import unpacking
from tardis.errors import StorageError
from tardis.linux import process, worker
from tardis.linux.worker import Worker
from tardis.node import scratch
from tardis.node.context import Node
from tardis.store.deadline import stalled
from tardis.store.interface import JobStore, Named

_VERSION = 1


def fetch(store: JobStore, entry: Named, found: Manifest, key: Key | None, node: Node) -> Path:
    """The directory that has its files, all checked. `scratch.drop_fetched` removes it."""
    # Nothing here is synced, so it is good for one boot. The index's name tells apart any two checkpoints.
    identity = _VERSION, process.boot_id(), found.id, found.contents and found.contents.index_name
    home = scratch.fetched(store.job, store.base, node) / xxhash.xxh3_64_hexdigest(repr(identity).encode())
    patience = node.store_timeout

    def work() -> None:
        os.setsid()
        os.chdir("/")
        with unpacking.writing_to(home):
            files.make_private_directory(home / "images")
            journal = _Journal(home / "journal", patience)
        journal.take_over(store.job)
        store.read(
            entry, lambda blobs: unpacking.unpack(found, key, blobs, home / "images", progress=journal)
        )

    scratch.drop_fetched(store.job, store.base, node, but=home)
    late = stalled(f"the store {store.base}", patience)
    try:
        Worker(work, detached=True).result(math.inf, late, (patience, late))
    except worker.KilledError as error:
        raise StorageError(f"the checkpoint was not fetched: {error}", reason=error.reason) from None
    return home / "images"


class _Journal(unpacking.Progress):
    """A line for each few frames that have been checked and written. Whoever fetches has it locked."""

    def __init__(self, path: Path, patience: float) -> None:
        self._path, self._patience = path, patience
        self._fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)
        self._touched = -math.inf
        self._done: dict[str, set[int]] = {}

    def take_over(self, job: Job) -> None:
        """Wait for an earlier fetch for as long as that gets on."""
        seen = 0
        while True:
            with contextlib.suppress(BlockingIOError):
                fcntl.flock(self._fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            if seen != (seen := os.fstat(self._fd).st_mtime_ns):
                worker.pulse()
                self._set_alarm()
            time.sleep(0.05)
        whole = self._path.read_text().rpartition("\n")[0]
        os.ftruncate(self._fd, len(whole) + bool(whole))
        for section, *numbers in map(str.split, whole.splitlines()):
            self._done.setdefault(section, set()).update(map(int, numbers))
        if count := sum(map(len, self._done.values())):
            log.info(
                "restore.fetch_resumed", f"an earlier create of {job} has fetched {count} frames already"
            )
        worker.on_pulse(self._got_on)
        worker.pulse()

    def has(self, section: str) -> Collection[int]:
        return self._done.get(section, ())

    def note(self, section: str, frames: Iterable[int]) -> None:
        line = f"{section} {' '.join(map(str, frames))}\n".encode()
        with unpacking.writing_to(self._path.parent):
            if os.write(self._fd, line) < len(line):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        worker.pulse()

    def _got_on(self) -> None:
        """On a slow link a line can take minutes, so the next create goes by the journal's time."""
        if time.monotonic() - self._touched > self._patience / 10:
            self._touched = time.monotonic()
            os.utime(self._fd)
            self._set_alarm()

    def _set_alarm(self) -> None:
        """Once the create has gone, only this alarm ends a fetch whose store stalls."""
        signal.alarm(math.ceil(self._patience) * 2 + 60)
