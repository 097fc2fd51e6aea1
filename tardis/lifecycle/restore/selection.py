"""The first stage of a restore: which checkpoint to try, by the job's head and the manifest."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from tardis import log
from tardis.bundle.config import Bundle
from tardis.bundle.options import Options
from tardis.carry.files.marks import Mark, MarkState
from tardis.carry.files.plan import LayerMode
from tardis.checkpoint import facts, manifest, reading
from tardis.checkpoint.keys import Keys
from tardis.checkpoint.manifest import Manifest
from tardis.errors import Reason, RestoreError
from tardis.lifecycle import claims, restarts
from tardis.lifecycle.restore.matching import WrongMachineError
from tardis.lifecycle.restore.verdicts import Failures, next_kept
from tardis.linux import process
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.store.deadline import with_deadline
from tardis.store.interface import Lease
from tardis.store.model import CRASH_WINDOW, MAX_CRASHES, MAX_FAILURES, Entry, Head, History, Note


class Candidate(NamedTuple):
    """The checkpoint whose turn it is, with its manifest or with what is wrong with it."""

    head: Head
    entry: Entry
    manifest: Manifest | RestoreError | None


class Selection(NamedTuple):
    """A checkpoint that is worth fetching."""

    entry: Entry
    # None for the output of plain `runc checkpoint`.
    manifest: Manifest | None
    layer: LayerMode
    # The job's history as it is to be stored. Its `restored` says whether a job has run on from here before.
    history: History
    # No restore of this job has failed or crashed since it last got on. What did may have been lazy pages.
    is_first_try: bool = False


def find(record: Record, failures: Failures, node_keys: Keys, node: Node) -> Candidate | None:
    """The current checkpoint, or after `failures` the next kept one. None if the job has no checkpoint."""
    return _look(claims.lease_of(record, node), record, failures, node_keys)


@with_deadline
def _look(lease: Lease, record: Record, failures: Failures, node_keys: Keys) -> Candidate | None:
    head = lease.store.head()
    if not (entry := next_kept(head, failures) if failures else _current(head, record.options, lease)):
        if failures:
            raise manifest.damaged("the one before it has been removed")
        return None
    try:
        _check_history(head.history, record.options, failures)
        opened = partial(reading.open_manifest, job=record.job, keys=node_keys, is_foreign=entry.is_foreign)
        return Candidate(head, entry, lease.store.read(entry, opened))
    except RestoreError as error:
        return Candidate(head, entry, error)


def with_group(
    candidate: Candidate, record: Record, bundle: Bundle, node_keys: Keys, node: Node
) -> tuple[Record, Candidate]:
    """Tell the job's group, if it has one, of this container. That may make another checkpoint current."""
    if isinstance(found := candidate.manifest, RestoreError) or not (
        record.scopes or (found and found.group)
    ):
        return record, candidate
    from tardis.lifecycle.groups import arrival

    if not (found and found.group):
        return arrival.go_alone(record, bundle, node), candidate
    record = arrival.announce(record, found.group, node)
    if record.standstill and record.standstill.checkpoint != found.id:
        arrival.make_current(claims.lease_of(record, node), record.standstill.checkpoint)
        return record, find(record, {}, node_keys, node) or candidate
    return record, candidate


def accept(
    candidate: Candidate, record: Record, mark: Mark | None, failures: Failures, node: Node
) -> Selection:
    """Raises RestoreError if the candidate is of no use. `mark` is that of the container's layer."""
    head, entry, found = candidate
    if isinstance(found, RestoreError):
        raise found
    if (found.id if found and found.group else None) != (record.standstill and record.standstill.checkpoint):
        message = "its group has gone on without this checkpoint, or could not be restored whole"
        hint = "`tardis why` on the other members says more"
        raise RestoreError(message, hint=hint, reason=Reason.GROUP_BROKEN)
    if not found:
        log.warning("restore.no_manifest", "the checkpoint has no manifest, so only its dump.log is checked")
    elif not failures:
        restarts.check(record, found, head.history, node)
    if found and head.history.needs_first_cpu and (missing := facts.lacking(found.ran_on.first_cpu)):
        message = (
            f"this CPU lacks features without which the job has died of an illegal instruction: {missing}"
        )
        hint = "Create the container on a node like the one that it started on"
        raise WrongMachineError(message, hint=hint, reason=Reason.MISMATCH)
    history = replace(
        _next_history(record, head, found, failures), needs_first_cpu=head.history.needs_first_cpu
    )
    is_first_try = not (failures or history.crashes or head.history.failures)
    return Selection(entry, found, _layer_mode(record, mark, found), history, is_first_try)


def _current(head: Head, options: Options, lease: Lease) -> Entry | None:
    """The checkpoint to try, judged by the head alone."""
    if not (current := head.current_or_refuse()):
        if removed := head.history.removed:
            hint = "With TARDIS_RESTORE=required, `tardis rm` lets the job start afresh"
            raise RestoreError(
                removed.message, hint=hint * (options.restore == "required"), reason=removed.reason
            )
        if head.aside and not (newest := head.aside[-1]).note:
            if options.restore != "required":
                lease.annotate(newest, Note.now("the link to it was missing", reason=Reason.DAMAGED))
            raise manifest.damaged(f"{lease.store.location}, the link to {newest.name}, is missing")
        return None
    if options.restore == "never":
        raise RestoreError("TARDIS_RESTORE is never", reason=Reason.RESTORE_NEVER)
    return current


def _check_history(history: History, options: Options, failures: Failures) -> None:
    if not failures and history.crashes >= MAX_CRASHES:
        message = f"the last {history.crashes} restores each crashed before the job got any further"
        raise RestoreError(message, hint="See the job's own output for the cause", reason="crash_loop")
    # Each earlier checkpoint gets one more try.
    if options.restore == "patient" and history.failures >= MAX_FAILURES + len(failures):
        message = f"the last {history.failures} restores failed or were cut off"
        raise RestoreError(message, reason="keeps_failing")


def _layer_mode(record: Record, mark: Mark | None, found: Manifest | None) -> LayerMode:
    if not mark:
        return LayerMode.MERGE
    if found and mark.subject == found.id:
        if mark.state == MarkState.SAVED and mark.boot == process.boot_id():
            return LayerMode.SKIP
        if mark.state == MarkState.RAN and not record.options.checkpoint_interval:
            raise RestoreError(
                "the job ran on after its checkpoint, and this container still has those newer files",
                hint="To go back to the checkpoint, run `tardis recover` and start the job again",
                reason=Reason.LAYER_NEWER,
            )
    return LayerMode.EXACT


def _next_history(record: Record, head: Head, found: Manifest | None, failures: Failures) -> History:
    before, progress = head.history, found.progress if found else None
    if failures:
        # Whatever ends the job after each restore of one checkpoint is likely to be in the one before too.
        has_one_try = record.options.restore == "patient" and before.crashes >= MAX_CRASHES
        return History(found.id if found else None, (MAX_CRASHES - 1) * has_one_try, progress=progress)
    # A node that dies does not report that the job had got past its crashes.
    is_past = progress and before.progress is not None and progress > before.progress + CRASH_WINDOW
    return History(before.restored, 0 if is_past else before.crashes, progress=progress)
