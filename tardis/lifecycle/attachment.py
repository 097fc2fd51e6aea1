"""Attaching a job's storage to this node for a container, and detaching it afterwards."""

from __future__ import annotations

import time

from tardis import log, storage
from tardis.checkpoint import keys
from tardis.errors import StorageError
from tardis.lifecycle import claims
from tardis.linux import worker
from tardis.linux.process import Deadline
from tardis.node import known_stores, network_stores, transitions
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.storage import directories
from tardis.storage.base import JobStorage
from tardis.store.deadline import bounded

_BACKGROUND_LIMIT = 3600
# No other instance can have the job while its storage stays attached here.
_DETACH_RETRIES = 5, 30, 120, 600


def attach(record: Record, node: Node) -> None:
    place, provider = record.storage, storage.provider(record.storage.kind)
    keys.require_for(place.store, node)
    allowed = provider.attach_time(node)
    patience = node.store_timeout + allowed
    busy = StorageError(f"the storage of {record.job} is still being attached or detached", hint="Try again")

    def work() -> None:
        if not place.store.is_bucket:
            network_stores.check_mounted(place.store.directory, node)
        # An engine kills a create that takes too long, so the wait for a detach counts too.
        wait = Deadline(allowed or patience - 1)
        with node.state.job_lock(record.job, wait.left, busy):
            worker.pulse()
            provider.attach(place, record.options, node, wait.left)
        claims.store_of(record, node).prepare()
        known_stores.remember(place.store, node)

    bounded(f"the store {place.store}", patience, work)


def detach_later(record: Record, node: Node, *, delay: float = 0) -> Record:
    """Free the space of what was removed and detach the storage, in the background: engines do not wait."""
    record = node.state.apply(record, transitions.detached)

    def work() -> None:
        purge(record, node)
        for pause in delay, *_DETACH_RETRIES:
            time.sleep(pause)
            if detach(record.storage, node, record.run):
                return

    worker.in_background(work, _BACKGROUND_LIMIT)
    return record


def detach(place: JobStorage, node: Node, run: str = "") -> bool:
    """Unless a container other than `run` has the job's storage. False if it failed, which is logged."""
    state, busy = node.state, StorageError(f"the storage of {place.job} stayed busy")
    with (
        log.tolerated("storage.release_failed", "the storage was not given up"),
        state.job_lock(place.job, 600, busy),
    ):
        if all(other.detached or other.run == run for other in state.records(place.job)):
            storage.provider(place.kind).detach(place, node)
        return True
    return False


def purge(record: Record, node: Node) -> None:
    with log.tolerated("storage.purge_failed", "removed files still take up space"):
        claims.store_of(record, node).purge()
        directories.purge_work(record.storage)


def purge_later(record: Record, node: Node) -> None:
    worker.in_background(lambda: purge(record, node), _BACKGROUND_LIMIT)
