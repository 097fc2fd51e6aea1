"""Whether a job's checkpoint is whole and fits this container."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from tardis import files, log
from tardis.bundle.config import Bundle
from tardis.bundle.options import Options
from tardis.carry.files import container_files, trees
from tardis.carry.files.marks import Mark, MarkState
from tardis.carry.files.plan import LayerMode
from tardis.checkpoint import checksums, facts, keys, manifest, reading
from tardis.checkpoint.keys import Keys
from tardis.checkpoint.manifest import Manifest
from tardis.checkpoint.variables import Comparison
from tardis.errors import (
    Reason,
    RestoreError,
)
from tardis.layer import overlay
from tardis.lifecycle import claims, restarts
from tardis.lifecycle.image_digest import ImageDigest
from tardis.linux import process
from tardis.node import scratch
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.store.interface import Lease
from tardis.store.model import (
    CRASH_WINDOW,
    MAX_CRASHES,
    MAX_FAILURES,
    Entry,
    Head,
    History,
    Kind,
    Note,
)

# After any other failure the checkpoint is still good, and is what the user would want.
_NOT_FOR_THE_NODES_SAKE = (
    *(Reason.DAMAGED, Reason.MISMATCH, Reason.RESTORE_NEVER, Reason.LAYER_NEWER),
    *("forged", Reason.RESTARTED),
)


class WrongMachineError(RestoreError):
    """The checkpoint would restore on another node."""


@dataclass(frozen=True)
class Selection:
    # What CRIU and the hook read: the job's path, or a copy on this node.
    images: Path
    # None for the output of plain `runc checkpoint`.
    manifest: Manifest | None
    layer: LayerMode
    mark: Mark | None
    history: History
    entry: Entry | None = None


class Failures(dict[str, RestoreError]):
    """Why each checkpoint that this create has tried was of no use, by name, newest first."""

    # The one that is being tried.
    trying = ""


def select(record: Record, bundle: Bundle, node: Node, failures: Failures | None = None) -> Selection | None:
    """None if the job has no checkpoint. Raises RestoreError if it has one that cannot be used."""
    lease, failures = claims.lease_of(record, node), Failures() if failures is None else failures
    mark, copy = container_files.recover(bundle, lease.id), scratch.make(record, node) / "images"
    node_keys = keys.load(node)
    with ImageDigest(bundle, node) as digest:
        head, entry, found = lease.store.together(lambda: _look(record, lease, node_keys, failures))
        if not entry:
            return None
        failures.trying = entry.name
        if isinstance(found, RestoreError):
            raise found
        if not found:
            log.warning(
                "restore.no_manifest", "the checkpoint has no manifest, so only its dump.log is checked"
            )
        elif not failures:
            restarts.check(record, found, head.history, node)
        layer = _layer_mode(record, mark, found)
        # In a user namespace CRIU reads its images as that namespace's root, which the store keeps out.
        is_mapped = "user" in bundle.namespaces
        if found and found.format == 2:
            from tardis.lifecycle.restore.fetch import fetch

            # Before what may be hours of fetching. The image's digest comes meanwhile.
            is_elsewhere = facts.machine_differences(found.ran_on)
            _match(found, record, bundle, digest.result(60) if is_elsewhere else None)
            images = fetch(lease.store, entry, found, node_keys.find(found.key), node)
        else:
            may_stay = not (is_mapped or record.shared) and entry.kind == Kind.CURRENT
            images = lease.store.together(lambda: _check(lease, entry, found, copy, may_stay, node))
        if is_mapped:  # The directory above it stays private.
            images.chmod(0o711)
            for image in images.glob("*.img"):
                image.chmod(0o644)
        if found:
            _tell_of_variables(_match(found, record, bundle, digest.result(60)))
    return Selection(images, found, layer, mark, _next_history(record, head, found, failures), entry)


def _next_history(record: Record, head: Head, found: Manifest | None, failures: Failures) -> History:
    """The history with which `found` is restored. Its `restored` says whether a job has run on from it."""
    before, progress = head.history, found.progress if found else None
    if failures:
        # Whatever ends the job after each restore of one checkpoint is likely to be in the one before too.
        has_one_try = record.options.restore == "patient" and before.crashes >= MAX_CRASHES
        return History(found.id if found else None, (MAX_CRASHES - 1) * has_one_try, progress=progress)
    # A node that dies does not report that the job had got past its crashes.
    is_past = progress and before.progress is not None and progress > before.progress + CRASH_WINDOW
    return History(before.restored, 0 if is_past else before.crashes, progress=progress)


def make_current(lease: Lease, entry: Entry, failures: Failures, node: Node) -> None:
    """The kept checkpoint `entry` has been restored, so those after it are set aside."""
    head = lease.store.head()
    for later in (each for each in head.kept if each.name in failures):
        lease.annotate(later, note_for(failures[later.name], node, earlier_worked=True))
    lease.commit(entry, keep=note_for(next(iter(failures.values())), node, earlier_worked=True))


def note_for(error: RestoreError, node: Node, *, earlier_worked: bool = False) -> Note:
    is_good = isinstance(error, WrongMachineError) or error.reason not in _NOT_FOR_THE_NODES_SAKE
    # The message may name the job's files, and a note is not encrypted.
    secret = f"it could not be restored ({error.reason}), as the log of {os.uname().nodename} explains"
    message = secret if node.encryption_key_file else error.message
    return Note.now(message, reason=error.reason, left_behind=is_good and not earlier_worked)


def _look(
    record: Record, lease: Lease, node_keys: Keys, failures: Failures
) -> tuple[Head, Entry | None, Manifest | RestoreError | None]:
    """The checkpoint to try, and its manifest or what is wrong with it."""
    store, head = lease.store, lease.store.head()
    if not (entry := next_kept(head, failures) if failures else _candidate(head, record.options, lease)):
        if failures:
            raise manifest.damaged("the one before it has been removed")
        return head, None, None
    try:
        if not failures and (crashes := head.history.crashes) >= MAX_CRASHES:
            message = f"the last {crashes} restores each crashed before the job got any further"
            raise RestoreError(message, hint="See the job's own output for the cause", reason="crash_loop")
        # Each earlier checkpoint gets one more try.
        if record.options.restore == "patient" and head.history.failures >= MAX_FAILURES + len(failures):
            message = f"the last {head.history.failures} restores failed or were cut off"
            raise RestoreError(message, reason="keeps_failing")
        opened = partial(reading.open_manifest, job=record.job, keys=node_keys, is_foreign=entry.is_foreign)
        return head, entry, store.read(entry, opened)
    except RestoreError as error:
        return head, entry, error


def next_kept(head: Head, failures: Failures) -> Entry | None:
    return next((each for each in reversed(head.kept) if each.name not in failures), None)


def _check(
    lease: Lease, entry: Entry, found: Manifest | None, copy: Path, may_stay: bool, node: Node
) -> Path:
    """Check every byte of a checkpoint of format 1, and make `copy` of it unless CRIU can use the store's."""
    encoded = found and any(file.encoding != "identity" for file in found.files.values())
    in_place = lease.store.local_directory(node.state_dir) if may_stay and not encoded else None
    if not in_place:
        files.make_private_directory(copy)
    lease.store.read(entry, lambda blobs: checksums.verify(blobs, found, None if in_place else copy))
    return in_place or copy


def _candidate(head: Head, options: Options, lease: Lease) -> Entry | None:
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


def _match(found: Manifest, record: Record, bundle: Bundle, image: str | None) -> Comparison:
    compared = facts.compare_variables(found.ran_on, bundle, record.options.ignore_variables)
    changes = facts.changes(found.ran_on, facts.gather(bundle, image), compared)
    lacks = facts.machine_differences(found.ran_on)
    if f"{trees.LAYER}.json" in found.restored_sizes and not overlay.locate(bundle.rootfs):
        lacks.append("the root file system was an overlay and is not")
    message = f"the checkpoint is not this container's: {'; '.join([*lacks, *changes])}"
    if changes:
        hint = "Create the container as it was, after `tardis recover`"
        if compared.by_the_owner():
            hint += ", or name the variables that may change in TARDIS_IGNORE_VARIABLES"
        raise RestoreError(message, hint=hint, reason=Reason.MISMATCH)
    if lacks:
        hint = f"Create the container on a node like {found.node}"
        raise WrongMachineError(message, hint=hint, reason=Reason.MISMATCH)
    return compared


def _tell_of_variables(compared: Comparison) -> None:
    credentials, asked_for = compared.credentials(), compared.by_request()
    if names := sorted({*credentials, *asked_for})[:50]:
        say = log.info if {*credentials} <= {*asked_for} else log.warning
        message = f"the restored process keeps its old variables, and these differ: {', '.join(names)}"
        say("restore.variables_changed", message, variables=names)
