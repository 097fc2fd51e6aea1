"""What a container's end means for its job's claim and history, whether or not a checkpoint ended it."""

from __future__ import annotations

import math
import signal
import time
from dataclasses import replace

from tardis import log
from tardis.checkpoint import facts, left_behind, manifest
from tardis.errors import TardisError
from tardis.lifecycle import agent_link, claims, results
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import NO_MANIFEST, Record
from tardis.store.deadline import with_deadline
from tardis.store.interface import JobStore, Lease
from tardis.store.model import CRASH_WINDOW, ClaimPhase, WorkloadState


def release_claim(record: Record, node: Node) -> Record:
    """Let another container have the job. Call with the exclusive lock of one that has ended."""
    if not record.holds_claim:
        return record
    try:
        _release(claims.lease_of(record, node), record, node)
    except (TardisError, OSError) as error:
        if results.are_due(record):
            log.failure(
                "results.failed", "the results are only on this node, and the agent tries again", error
            )
            return record
        log.failure("claim.release_failed", "the claim is left to expire", error)
    return node.state.apply(record, transitions.released)


@with_deadline
def _release(lease: Lease, record: Record, node: Node) -> None:
    if lease.is_held():
        account_for(record, lease, node)
        results.settle(record, lease, node)
        if record.finished:
            left_behind.catch_up(lease, math.inf)
        finished = record.finished and has_our_checkpoint(record, lease.store)
        lease.announce(ClaimPhase.FINISHED if finished else ClaimPhase.RELEASED)


def has_our_checkpoint(record: Record, store: JobStore) -> bool:
    """Whether the current checkpoint is this container's. No other may be removed on its account."""
    if not (current := store.head().current_or_refuse()):
        return False
    found = store.read(current, manifest.load_if_usable)
    return found.is_state_of(record.run, record.checkpoint) if found else record.checkpoint == NO_MANIFEST


def _has_crashed(record: Record) -> bool:
    # A job that has ended without all its memory may have been ended for that.
    has_failed = record.exit_code or (record.fetcher and record.exit_code is None)
    return bool(record.restored_at and has_failed and not record.was_asked_to_end)


def _lacked_features(record: Record) -> str:
    """Names what this CPU lacks of the job's first, if the job has died of an illegal instruction."""
    is_illegal = _has_crashed(record) and record.exit_code == 128 + signal.SIGILL
    return facts.lacking(record.first_cpu) if is_illegal else ""


def _lasted(record: Record) -> float:
    return (record.exited_at or time.time()) - (record.restored_at or 0)


def account_for(record: Record, lease: Lease, node: Node) -> None:
    """Once for each container that has ended, while the job is still its own."""
    _count_crash(record, lease)
    is_lost = record.init and not (record.finished or record.ended_by_checkpoint or record.standstill)
    if record.pod and is_lost and lease.store.head().history.standing.state != WorkloadState.DELETED:
        agent_link.tally(node, record, lost=(record.exited_at or time.time()) - record.unsaved_since)


def _count_crash(record: Record, lease: Lease) -> None:
    """Note in the job's history whether this container failed soon after its restore."""
    if record.restored_at is None:
        return
    before, is_patient = lease.store.head().history, record.options.restore == "patient"
    # With no later checkpoint the next restore leads to the same failure, however long that takes to come.
    is_early = _lasted(record) < CRASH_WINDOW or (is_patient and record.checkpoint == before.restored)
    if _lacked_features(record):
        lease.write_history(replace(before, needs_first_cpu=True))
    elif _has_crashed(record) and (is_early or record.fetcher):
        lease.write_history(replace(before, crashes=before.crashes + 1))
    elif is_patient and _lasted(record) < CRASH_WINDOW:
        # When one rank of a distributed job fails, the others are stopped before they can fail too.
        return
    elif before.crashes and (record.exit_code is not None or record.was_asked_to_end):
        lease.write_history(replace(before, crashes=0))


def warn_of_crash(record: Record) -> None:
    if missing := _lacked_features(record):
        message = (
            f"the job died of an illegal instruction, and this CPU lacks features of its first: {missing}"
        )
        hint = "Its checkpoint stays, and is now restored only on a CPU that has them"
        log.error(
            "restore.crashed", message, reason="illegal_instruction", hint=hint, exit_code=record.exit_code
        )
    elif record.options.restore == "patient" and _has_crashed(record) and _lasted(record) < CRASH_WINDOW:
        message = f"the job exited {record.exit_code} within {CRASH_WINDOW}s of its restore"
        log.warning("restore.crashed", message, exit_code=record.exit_code, checkpoint=record.checkpoint)
