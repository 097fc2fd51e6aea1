"""Whether a job's checkpoint is whole and fits this container, and what becomes of one that does not."""

from __future__ import annotations

import time
from dataclasses import dataclass
from pathlib import Path

from tardis import files, log, process, units
from tardis.bundle.config import Bundle
from tardis.bundle.options import Options
from tardis.checkpoint import facts, manifest
from tardis.checkpoint.format1 import verify
from tardis.checkpoint.manifest import Manifest, NewerFormatError
from tardis.errors import (
    Reason,
    RefusedError,
    RestoreError,
)
from tardis.layer import overlay
from tardis.lifecycle import agent_link, claims
from tardis.lifecycle.image_digest import ImageDigest
from tardis.node import scratch
from tardis.node.record import Record
from tardis.resources import container_files, trees
from tardis.resources.marks import Mark, MarkState
from tardis.resources.plan import LayerMode
from tardis.settings import Settings
from tardis.store.interface import Lease
from tardis.store.model import (
    CRASH_WINDOW,
    MAX_CRASHES,
    Entry,
    Head,
    History,
    Note,
)

# After any other failure the checkpoint is still good, and is what the user would want.
_NOT_FOR_THE_NODES_SAKE = Reason.DAMAGED, Reason.MISMATCH, Reason.RESTORE_NEVER, Reason.LAYER_NEWER


class _WrongMachineError(RestoreError):
    """The checkpoint would restore on another CPU."""


@dataclass(frozen=True)
class Selection:
    # What CRIU and the hook read: the job's path, or a decoded copy on this node.
    images: Path
    # None for the output of plain `runc checkpoint`.
    manifest: Manifest | None
    layer: LayerMode
    mark: Mark | None
    history: History


def select(record: Record, bundle: Bundle, settings: Settings) -> Selection | None:
    """None if the job has no checkpoint. Raises RestoreError if it has one that cannot be used."""
    lease = claims.lease_of(record, settings)
    mark, copy = container_files.recover(bundle, lease.id), scratch.make(record, settings) / "images"
    with ImageDigest(bundle, settings) as digest:
        found = lease.store.together(lambda: _read(record, bundle, mark, lease, copy, settings))
        if found and found.manifest:
            _match(found.manifest, bundle, digest.result(60))
    if found and found.manifest and found.history.restored == found.manifest.id:
        age = units.show_duration(time.time() - found.manifest.created)
        message = f"this checkpoint is {age} old and has been restored before: volumes have moved on since"
        log.warning("restore.repeated", message, checkpoint=found.manifest.id)
    return found


def fall_back(record: Record, error: RestoreError, settings: Settings, *, must_restore: bool) -> None:
    """Make way for a fresh start, or raise RefusedError and leave the checkpoint as it is."""
    # Without the claim, what went wrong says nothing of the checkpoint, and no fresh start may follow.
    (lease := claims.lease_of(record, settings)).confirm()
    asked = error.reason == Reason.RESTORE_NEVER
    agent_link.count(settings, "restore", "skipped" if asked else "failed", reason=error.reason)
    if must_restore:
        log.failure("restore.failed", "the job cannot be restored", error)
        message = f"the job must be restored, and cannot be: {error.message}"
        raise RefusedError(message, hint=error.hint, reason=error.reason)
    log.failure("restore.failed", "the job starts afresh", error)
    is_good = isinstance(error, _WrongMachineError) or error.reason not in _NOT_FOR_THE_NODES_SAKE

    def set_aside() -> None:
        lease.set_aside(Note.now(error.message, reason=error.reason, left_behind=is_good))
        lease.write_history(History())

    if not isinstance(error, NewerFormatError):
        lease.store.together(set_aside)


def _read(
    record: Record, bundle: Bundle, mark: Mark | None, lease: Lease, copy: Path, settings: Settings
) -> Selection | None:
    """Check every byte of the current checkpoint, and make `copy` of it unless CRIU can use the store's."""
    store, head = lease.store, lease.store.head()
    if not (current := _candidate(head, record.options, lease)):
        return None
    found = store.read(current, lambda blobs: manifest.load_unless_plain(blobs, current.is_foreign))
    if not found:
        log.warning("restore.no_manifest", "the checkpoint has no manifest, so only its dump.log is checked")
    layer = _layer_mode(record, mark, found)
    encoded = found and any(file.encoding != "identity" for file in found.files.values())
    # In a user namespace CRIU reads its images as that namespace's root, which the store keeps out.
    mapped = "user" in bundle.namespaces
    in_place = None if encoded or mapped or record.shared else store.local_directory(settings.state_dir)
    if not in_place:
        files.make_private_directory(copy)
    store.read(current, lambda blobs: verify.verify(blobs, found, None if in_place else copy))
    if mapped:  # The scratch directory above it stays private.
        copy.chmod(0o711)
        for image in copy.glob("*.img"):
            image.chmod(0o644)
    return Selection(in_place or copy, found, layer, mark, head.history)


def _candidate(head: Head, options: Options, lease: Lease) -> Entry | None:
    """The checkpoint to try, judged by the head alone."""
    if not (current := head.current_or_refuse()):
        if head.aside and not (newest := head.aside[-1]).note:
            if options.restore != "required":
                lease.annotate(newest, Note.now("the link to it was missing", reason=Reason.DAMAGED))
            raise manifest.damaged(f"{lease.store.location}, the link to {newest.name}, is missing")
        return None
    if options.restore == "never":
        raise RestoreError("TARDIS_RESTORE is never", reason=Reason.RESTORE_NEVER)
    if (crashes := head.history.crashes) >= MAX_CRASHES:
        message = f"the last {crashes} restores each crashed within {CRASH_WINDOW}s"
        raise RestoreError(message, hint="See the job's own output for the cause", reason="crash_loop")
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


def _match(found: Manifest, bundle: Bundle, image: str | None) -> None:
    now = facts.gather(bundle, image)
    differences = facts.differences(found.ran_on, now)
    if f"{trees.LAYER}.json" in found.files and not overlay.locate(bundle.rootfs):
        differences.append("the root file system was an overlay and is not")
    if differences:
        kind = _WrongMachineError if facts.machine_differences(found.ran_on) else RestoreError
        raise kind(
            f"the checkpoint is not this container's: {'; '.join(differences)}",
            hint="Create the container as it was, after `tardis recover`",
            reason=Reason.MISMATCH,
        )
    if changed := facts.changed_variables(found.ran_on, now):
        message = f"the restored process keeps its old variables, and these differ: {', '.join(changed[:50])}"
        log.warning("restore.variables_changed", message, variables=changed[:50])
