"""Whether a job's checkpoint is whole and fits this container, and what becomes of one that does not."""

from __future__ import annotations

import os
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from tardis import files, log, process, units
from tardis.bundle.config import Bundle
from tardis.bundle.options import Options
from tardis.checkpoint import checksums, facts, keys, manifest, reading
from tardis.checkpoint.facts import Facts
from tardis.checkpoint.keys import Keys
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
    Kind,
    Note,
)

# After any other failure the checkpoint is still good, and is what the user would want.
_NOT_FOR_THE_NODES_SAKE = Reason.DAMAGED, Reason.MISMATCH, Reason.RESTORE_NEVER, Reason.LAYER_NEWER, "forged"
_AS_BAD_FOR_ANY = Reason.MISMATCH, Reason.RESTORE_NEVER, Reason.LAYER_NEWER, Reason.NEWER_FORMAT
_THE_CHECKPOINTS_OWN = Reason.DAMAGED, Reason.CRIU_FAILED, Reason.UNSUPPORTED, "forged", "crash_loop"


class _WrongMachineError(RestoreError):
    """The checkpoint would restore on another CPU."""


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


def select(
    record: Record, bundle: Bundle, settings: Settings, failures: Failures | None = None
) -> Selection | None:
    """None if the job has no checkpoint. Raises RestoreError if it has one that cannot be used."""
    lease, failures = claims.lease_of(record, settings), Failures() if failures is None else failures
    mark, copy = container_files.recover(bundle, lease.id), scratch.make(record, settings) / "images"
    node_keys = keys.load(settings)
    with ImageDigest(bundle, settings) as digest:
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
        layer = _layer_mode(record, mark, found)
        # In a user namespace CRIU reads its images as that namespace's root, which the store keeps out.
        is_mapped = "user" in bundle.namespaces
        if found and found.format == 2:
            from tardis.lifecycle.restore.fetch import fetch

            # Before what may be hours of fetching. The image's digest comes meanwhile.
            _match(found, bundle, None)
            images = fetch(lease.store, entry, found, node_keys.find(found.key), settings)
        else:
            may_stay = not (is_mapped or record.shared) and entry.kind == Kind.CURRENT
            images = lease.store.together(lambda: _check(lease, entry, found, copy, may_stay, settings))
        if is_mapped:  # The directory above it stays private.
            images.chmod(0o711)
            for image in images.glob("*.img"):
                image.chmod(0o644)
        if found:
            _warn_of_variables(found, _match(found, bundle, digest.result(60)))
    if found and head.history.restored == found.id:
        age = units.show_duration(time.time() - found.created)
        message = f"this checkpoint is {age} old and has been restored before: volumes have moved on since"
        log.warning("restore.repeated", message, checkpoint=found.id)
    return Selection(images, found, layer, mark, History() if failures else head.history, entry)


def go_back(record: Record, failures: Failures, settings: Settings, *, must_restore: bool) -> bool:
    """Whether an earlier checkpoint is to be tried, after the last of `failures`."""
    error = failures[failures.trying]
    # A job that must be restored waits for a node that can do that, and loses no work for this one's sake.
    if error.reason in _AS_BAD_FOR_ANY or (must_restore and error.reason not in _THE_CHECKPOINTS_OWN):
        return False
    if not failures.trying:
        return False
    head = claims.store_of(record, settings).head()
    if not (head.current and (earlier := _next_kept(head, failures))):
        return False
    message = f"{failures.trying} cannot be restored, so the one before it, {earlier.name}, is tried"
    log.failure("restore.trying_earlier", message, error, path=earlier.location)
    return True


def make_current(lease: Lease, entry: Entry, failures: Failures, settings: Settings) -> None:
    """The kept checkpoint `entry` has been restored, so those after it are set aside."""
    head = lease.store.head()
    for later in (each for each in head.kept if each.name in failures):
        lease.annotate(later, _note(failures[later.name], settings, earlier_worked=True))
    lease.commit(entry, keep=_note(next(iter(failures.values())), settings, earlier_worked=True))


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

    def set_aside() -> None:
        claims.stop_keeping(lease)
        lease.set_aside(_note(error, settings))
        lease.write_history(History())

    if not isinstance(error, NewerFormatError):
        lease.store.together(set_aside)


def _note(error: RestoreError, settings: Settings, *, earlier_worked: bool = False) -> Note:
    is_good = isinstance(error, _WrongMachineError) or error.reason not in _NOT_FOR_THE_NODES_SAKE
    # The message may name the job's files, and a note is not encrypted.
    secret = f"it could not be restored ({error.reason}), as the log of {os.uname().nodename} explains"
    message = secret if settings.encryption_key_file else error.message
    return Note.now(message, reason=error.reason, left_behind=is_good and not earlier_worked)


def _look(
    record: Record, lease: Lease, node_keys: Keys, failures: Failures
) -> tuple[Head, Entry | None, Manifest | RestoreError | None]:
    """The checkpoint to try, and its manifest or what is wrong with it."""
    store, head = lease.store, lease.store.head()
    if not (entry := _next_kept(head, failures) if failures else _candidate(head, record.options, lease)):
        if failures:
            raise manifest.damaged("the one before it has been removed")
        return head, None, None
    try:
        if not failures and (crashes := head.history.crashes) >= MAX_CRASHES:
            message = f"the last {crashes} restores each crashed within {CRASH_WINDOW}s"
            raise RestoreError(message, hint="See the job's own output for the cause", reason="crash_loop")
        opened = partial(reading.open_manifest, job=record.job, keys=node_keys, is_foreign=entry.is_foreign)
        return head, entry, store.read(entry, opened)
    except RestoreError as error:
        return head, entry, error


def _next_kept(head: Head, failures: Failures) -> Entry | None:
    return next((each for each in reversed(head.kept) if each.name not in failures), None)


def _check(
    lease: Lease, entry: Entry, found: Manifest | None, copy: Path, may_stay: bool, settings: Settings
) -> Path:
    """Check every byte of a checkpoint of format 1, and make `copy` of it unless CRIU can use the store's."""
    encoded = found and any(file.encoding != "identity" for file in found.files.values())
    in_place = lease.store.local_directory(settings.state_dir) if may_stay and not encoded else None
    if not in_place:
        files.make_private_directory(copy)
    lease.store.read(entry, lambda blobs: checksums.verify(blobs, found, None if in_place else copy))
    return in_place or copy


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


def _match(found: Manifest, bundle: Bundle, image: str | None) -> Facts:
    now = facts.gather(bundle, image)
    differences = facts.differences(found.ran_on, now)
    if f"{trees.LAYER}.json" in found.restored_sizes and not overlay.locate(bundle.rootfs):
        differences.append("the root file system was an overlay and is not")
    if differences:
        kind = _WrongMachineError if facts.machine_differences(found.ran_on) else RestoreError
        raise kind(
            f"the checkpoint is not this container's: {'; '.join(differences)}",
            hint="Create the container as it was, after `tardis recover`",
            reason=Reason.MISMATCH,
        )
    return now


def _warn_of_variables(found: Manifest, now: Facts) -> None:
    if changed := facts.changed_variables(found.ran_on, now):
        message = f"the restored process keeps its old variables, and these differ: {', '.join(changed[:50])}"
        log.warning("restore.variables_changed", message, variables=changed[:50])
