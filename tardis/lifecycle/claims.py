"""A container's claim on its job: getting it, and telling whether another holder is still alive."""

from __future__ import annotations

import contextlib
import math
import os
import time
from dataclasses import replace
from pathlib import Path

from tardis import log, storage, store
from tardis.checkpoint import left_behind
from tardis.errors import TardisError
from tardis.lifecycle import agent_link, succession
from tardis.linux import process
from tardis.linux.process import Process
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Container, Record
from tardis.runc import status
from tardis.storage import directories
from tardis.storage.base import Reach
from tardis.store import renewal
from tardis.store.deadline import with_deadline
from tardis.store.interface import JobStore, Lease
from tardis.store.model import ClaimPhase, Holder, Note, Standing, WorkloadState

# A stop and the next create are often sent together, so a running holder gets a moment to start leaving.
_GRACE = 3


def store_of(record: Record, node: Node) -> JobStore:
    return store.open_job(record.storage.store, record.job, node.store_timeout)


def lease_of(record: Record, node: Node) -> Lease:
    return store_of(record, node).lease(record.epoch, record.run)


def holder(run: str, node: Node, record: Record | None = None) -> Holder:
    names = (str(record.container.root), record.container.id) if record else ("", "")
    pod = f"{record.pod.namespace}/{record.pod.name}" if record and record.pod else ""
    try:
        node_id = node.state.node_id()
    except OSError:
        # A command needs no root for a bucket.
        if record:
            raise
        node_id = os.uname().nodename
    host, created = os.uname().nodename, succession.pod_created(record) if record else 0
    since = record.created if record and record.pod else 0
    return Holder(run, host, node_id, Process.current(), node.claim_lease, *names, pod, created, since)


def lives(other: Holder, me: Holder, shared: bool, exclusive: bool, node: Node) -> bool | None:
    """Whether a claim's holder is alive, where this node can tell without waiting for its lease."""
    if (other.node, other.process.boot) == (me.node, process.boot_id()):
        if not other.container:
            return other.process.alive()
        record = node.state.load(Container(Path(other.root), other.container))
        if record and record.run == other.run:
            return record.alive() or bool(record.operation and record.operation.owner.alive())
        # Without its record, only runc knows. A record of a later run means that this one has ended.
        return not record and status.running(Path(other.root), other.container) is not None
    # Machines made from one disk image share a node id, so a reboot is only believed on a private disk.
    return False if exclusive or (other.node == me.node and not shared) else None


def is_shared(record: Record, node: Node) -> bool:
    """Whether other nodes can reach the container's store."""
    return storage.reach(record.storage) is Reach.ALL_AT_ONCE or store_of(record, node).is_shared()


def hold(record: Record, node: Node) -> tuple[Record, bool]:
    """Get the job's claim. Also says whether the job has anything to restore."""
    me = holder(record.run, node, record)
    epoch, shared, any_checkpoint, renewed = _acquire(store_of(record, node), record, me, node)
    if shared:
        record.container.renewal_stamp.touch(0o600)
        note_renewal(record, renewed)
    record = node.state.apply(record, transitions.claimed, epoch, me.lease_seconds, shared=shared)
    return record, any_checkpoint


@with_deadline
def _acquire(job_store: JobStore, record: Record, me: Holder, node: Node) -> tuple[int, bool, bool, float]:
    """The epoch, whether the store is shared, whether it has a checkpoint, and when the claim was renewed."""
    # Kubernetes creates a pod's successor as soon as it has asked the old one to stop.
    grace = node.claim_wait if record.pod and not record.is_interchangeable else _GRACE
    (seen := job_store.head()).current_or_refuse()
    heard_at = time.time() - seen.silence
    shared, exclusive = is_shared(record, node), storage.reach(record.storage) is Reach.ONE_AT_A_TIME
    with succession.taking_turns(record, job_store, me, node) as may_go:
        lease, before = job_store.acquire(
            me,
            lambda other: lives(other, me, shared, exclusive, node),
            node.claim_wait,
            grace if may_go else _GRACE,
        )
    if before and before.phase == ClaimPhase.FINISHED:
        remove_finished(lease)
    left_behind.warn(head := job_store.head())
    if head.history.standing.state != WorkloadState.ACTIVE or head.history.is_reset:
        lease.write_history(replace(head.history, standing=Standing(since=time.time()), is_reset=False))
    if before and not before.free and before.holder and before.holder.since:
        # Its node has died, and cannot count this itself.
        saved_at = head.current.modified if head.current else 0
        agent_link.tally(node, record, is_shared=shared, lost=heard_at - max(before.holder.since, saved_at))
    any_checkpoint = bool(head.current or head.aside or head.history.removed)
    if (
        shared
        and any_checkpoint
        and not record.storage.store.is_bucket
        and record.options.workdir_container_path
    ):
        directories.revalidate_work(record.storage)
    renewed = renewal.clock()
    lease.confirm()
    return lease.id.epoch, shared, any_checkpoint, renewed


def note_renewal(record: Record, moment: float) -> None:
    with contextlib.suppress(OSError):
        os.utime(record.container.renewal_stamp, (moment, moment))


def last_renewal(record: Record) -> float | None:
    """By `renewal.clock`. It outlasts an agent, so that the next one knows how much of the lease is left."""
    try:
        moment = record.container.renewal_stamp.stat().st_mtime
    except OSError:
        return None
    return moment if moment <= renewal.clock() else None


def announce_leaving(record: Record, patience: float = 0.5) -> None:
    """Have the job's next container wait for this one. A stalled store must not hold a signal up."""
    with contextlib.suppress(TardisError):
        lease_of(record, Node(store_timeout=patience)).announce(ClaimPhase.LEAVING)


def remove_finished(lease: Lease) -> None:
    """Remove the checkpoint of a job that has finished."""
    for entry in (head := lease.store.head()).kept:
        lease.remove(entry)
    if head.current:
        lease.remove(head.current)
        log.info("checkpoint.removed", "the job finished, so its checkpoint was removed", reason="finished")
    left_behind.catch_up(lease, math.inf)


def stop_keeping(lease: Lease) -> None:
    """Set the kept checkpoints aside, since the current one is no later state of theirs."""
    for entry in lease.store.head().kept:
        lease.annotate(
            entry, Note.now("it was kept for a checkpoint that is no longer current", reason="superseded")
        )
