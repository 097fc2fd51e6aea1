"""Where jobs' bytes, claims and current checkpoints are kept. Nothing else knows how a store is laid out.

`interface` says what every kind of store does, and `posix` and `bucket` are the kinds.
No module here reads a manifest.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from tardis.store.model import LeaseId, Location

# A kind of store is loaded only when one is opened.
if TYPE_CHECKING:
    from tardis.bundle.job import Job
    from tardis.store.blobs import Blobs
    from tardis.store.board import Board
    from tardis.store.interface import JobStore, Lease, Store


def open_store(base: Location | Path, timeout: float | None) -> Store:
    """The store at `base`. A call fails once it has made no progress for `timeout` seconds.

    Only a thread that nobody waits for may pass None, and then it must: a thread cannot fork a worker.
    """
    if (base := Location(base)).is_bucket:
        from tardis.store.bucket.root import BucketStore

        return BucketStore(base, timeout)
    from tardis.store.posix.root import PosixStore

    return PosixStore(base, timeout)


def open_job(base: Location | Path, job: Job, timeout: float | None) -> JobStore:
    if (base := Location(base)).is_bucket:
        from tardis.store.bucket.job import BucketJobStore

        return BucketJobStore(base, timeout, job)
    from tardis.store.posix.job import PosixJobStore

    return PosixJobStore(base, timeout, job)


def open_board(base: Location | Path, namespace: str, name: str, timeout: float | None) -> Board:
    if (base := Location(base)).is_bucket:
        from tardis.store.bucket.board import BucketBoard

        return BucketBoard(base, timeout, namespace, name)
    from tardis.store.posix.board import PosixBoard

    return PosixBoard(base, timeout, namespace, name)


def resume(lease: LeaseId, timeout: float | None) -> Lease:
    """A lease that another process acquired. It may have been lost since."""
    return open_job(lease.base, lease.job, timeout).lease(lease.epoch, lease.run)


def in_directory(directory: Path) -> Blobs:
    """The files of a checkpoint that is in no store, or whose directory a store has offered."""
    from tardis.store.posix.blobs import DirectoryBlobs

    return DirectoryBlobs(directory)
