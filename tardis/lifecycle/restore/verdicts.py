"""What follows a restore that failed: an earlier checkpoint, a fresh start, or a create that is refused."""

from __future__ import annotations

import contextlib
import os
from dataclasses import replace
from functools import partial

from tardis import log
from tardis.checkpoint import manifest
from tardis.checkpoint.manifest import NewerFormatError
from tardis.errors import Reason, RefusedError, RestoreError, StorageError
from tardis.lifecycle import agent_link, claims, restarts
from tardis.lifecycle.restore.matching import WrongMachineError
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.store.deadline import with_deadline
from tardis.store.interface import Lease
from tardis.store.model import MAX_FAILURES, Entry, Head, History, Note

# Why each checkpoint that a create has tried was of no use, by name, newest first.
# The name is empty for a failure that came before any was selected.
Failures = dict[str, RestoreError]

_ASKED_FOR = Reason.RESTORE_NEVER, Reason.RESTARTED
_AS_BAD_FOR_ANY = *_ASKED_FOR, Reason.MISMATCH, Reason.LAYER_NEWER, Reason.NEWER_FORMAT, Reason.GROUP_BROKEN
_THE_CHECKPOINTS_OWN = (
    *(Reason.DAMAGED, Reason.CRIU_FAILED, Reason.UNSUPPORTED),
    *("forged", "crash_loop", "file_changed"),
)
# No later try and no other node would do better.
_FOR_GOOD = (
    *(*_ASKED_FOR, Reason.MISMATCH, Reason.LAYER_NEWER, Reason.DAMAGED, Reason.GROUP_BROKEN),
    *("forged", "crash_loop", "keeps_failing", "file_changed", "memory_limit"),
)
# These say nothing of the checkpoint. A cause that is in neither list may be either, and gets a few tries.
_MAY_PASS = (
    *(Reason.NEWER_FORMAT, Reason.DISK_FULL, Reason.READ_ONLY, Reason.BUCKET_DENIED),
    *(Reason.STORAGE_MISSING, Reason.STORAGE_STALLED, Reason.STORAGE_UNAVAILABLE),
    *("criu_missing", "criu_too_old", "no_iptables", Reason.GPU_UNAVAILABLE),
)
# After any other failure the checkpoint is still good, and is what the user would want.
_NOT_FOR_THE_NODES_SAKE = *_ASKED_FOR, Reason.DAMAGED, Reason.MISMATCH, Reason.LAYER_NEWER, "forged"
# Of the checkpoints that restarts have set aside, besides the newest.
_KEPT_AFTER_RESTARTS = 2


def try_earlier(record: Record, failures: Failures, policy: str, node: Node) -> bool:
    """Act on the last of `failures`, by `policy`, which is a value of TARDIS_RESTORE.

    False means that the way is clear for a fresh start. After RefusedError the checkpoint is as it was.
    """
    # Without the claim, what went wrong says nothing of the checkpoint, and no fresh start may follow.
    (lease := claims.lease_of(record, node)).confirm()
    first, (name, last) = next(iter(failures.values())), next(reversed(failures.items()))
    if policy == "patient" and (hint := _why_to_wait(lease, last)):
        _report(last, "the job cannot be restored here and now", node)
        message = f"the job is held back, and keeps its checkpoint: {last.message}"
        raise RefusedError(message, hint=". ".join(filter(None, [last.hint, hint])), reason="held_back")
    # The others of a group have no earlier checkpoint to go back to.
    if (
        name
        and not node.state.latest(record).group
        and (earlier := _earlier(lease, failures, last.reason, policy))
    ):
        message = f"{name} cannot be restored, so the one before it, {earlier.name}, is tried"
        log.failure("restore.trying_earlier", message, last, path=earlier.location)
        return True
    if policy == "required":
        _report(first, "the job cannot be restored", node)
        message = f"the job must be restored, and cannot be: {first.message}"
        raise RefusedError(message, hint=first.hint, reason=first.reason)
    _report(first, "the job starts afresh", node)
    if not isinstance(first, NewerFormatError):
        agent_link.tally(node, record, lost=_set_aside(lease, first, node))
    restarts.forget(record, node)
    return False


def next_kept(head: Head, failures: Failures) -> Entry | None:
    return next((each for each in reversed(head.kept) if each.name not in failures), None)


def note_for(error: RestoreError, node: Node, *, earlier_worked: bool = False) -> Note:
    is_good = isinstance(error, WrongMachineError) or error.reason not in _NOT_FOR_THE_NODES_SAKE
    # The message may name the job's files, and a note is not encrypted.
    secret = f"it could not be restored ({error.reason}), as the log of {os.uname().nodename} explains"
    message = secret if node.encryption_key_file else error.message
    return Note.now(message, reason=error.reason, left_behind=is_good and not earlier_worked)


def _why_to_wait(lease: Lease, error: RestoreError) -> str | None:
    """What the user can expect, or None if waiting is of no use."""
    if isinstance(error, WrongMachineError) or error.reason in _MAY_PASS:
        return (
            "It waits for that to pass, or for another node. With TARDIS_RESTORE=auto it would start afresh"
        )
    head = lease.store.head()
    if error.reason in _FOR_GOOD or not head.current or (count := head.history.failures + 1) >= MAX_FAILURES:
        return None
    lease.write_history(replace(head.history, failures=count))
    return f"That was try {count} of {MAX_FAILURES}, after which this checkpoint is given up"


def _earlier(lease: Lease, failures: Failures, reason: str, policy: str) -> Entry | None:
    # A job that must be restored waits for a node that can do that, and loses no work for this one's sake.
    if reason in _AS_BAD_FOR_ANY or (policy == "required" and reason not in _THE_CHECKPOINTS_OWN):
        return None
    head = lease.store.head()
    return next_kept(head, failures) if head.current else None


def _report(error: RestoreError, consequence: str, node: Node) -> None:
    outcome = "skipped" if error.reason in _ASKED_FOR else "failed"
    agent_link.count(node, "restore", outcome, reason=error.reason)
    log.failure("restore.failed", consequence, error)


@with_deadline
def _set_aside(lease: Lease, error: RestoreError, node: Node) -> float:
    """Returns the progress that the job loses."""
    lost = 0.0
    with contextlib.suppress(StorageError):
        lost = _progress(lease, current) if (current := lease.store.head().current) else 0
    if error.reason == Reason.RESTARTED:
        _thin_out(lease)
    claims.stop_keeping(lease)
    lease.set_aside(note_for(error, node))
    lease.write_history(History())
    return lost


def _progress(lease: Lease, entry: Entry) -> float:
    found = lease.store.read(entry, manifest.load_if_usable)
    return (found and found.progress) or 0


def _thin_out(lease: Lease) -> None:
    """A probe can restart a container every few minutes for ever, and each time leaves a checkpoint."""
    head = lease.store.head()
    earlier = [each for each in head.aside if each.note and each.note.reason == Reason.RESTARTED]
    if len(earlier) >= _KEPT_AFTER_RESTARTS:
        for entry in *sorted(earlier, key=partial(_progress, lease))[:-_KEPT_AFTER_RESTARTS], *head.kept:
            lease.remove(entry)
