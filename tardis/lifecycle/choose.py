"""Whether a job's checkpoint is whole and fits this container, and what becomes of one that does not."""

from __future__ import annotations

import time
from dataclasses import dataclass
from pathlib import Path

from tardis import files, log, process, units
from tardis.bundle.config import Bundle
from tardis.checkpoint import facts, history, manifest, verify
from tardis.checkpoint import store as stores
from tardis.checkpoint.manifest import Manifest, NewerFormatError
from tardis.errors import RefusedError, RestoreError
from tardis.layer import overlay
from tardis.lifecycle import agent_link, marks, places, rootfs, storage
from tardis.lifecycle.marks import Mark
from tardis.settings import Settings
from tardis.state import Record

# After any other failure the checkpoint is still good, and is what the user would want.
_NOT_FOR_THE_NODES_SAKE = "damaged", "mismatch", "restore_never", "layer_newer"


class _WrongMachineError(RestoreError):
    """The checkpoint would restore on another CPU."""


@dataclass(frozen=True)
class Choice:
    # What CRIU and the hook read: the job's path, or a decoded copy on this node.
    images: Path
    # None for the output of plain `runc checkpoint`.
    manifest: Manifest | None
    layer: str
    mark: Mark | None
    history: history.History


def choose(record: Record, bundle: Bundle, settings: Settings) -> Choice | None:
    """None if the job has no checkpoint. Raises RestoreError if it has one that cannot be used."""
    mark, scratch = rootfs.recover(bundle, storage.claim_of(record)), places.scratch(record, settings)
    with places.ImageDigest(bundle, settings) as digest:
        found = storage.on_store(record, settings, lambda: _read(record, bundle, mark, scratch, settings))
        if found and found.manifest:
            _match(found.manifest, bundle, digest.result(60))
    if found and found.manifest and found.history.restored == found.manifest.id:
        age = units.show_duration(time.time() - found.manifest.created)
        message = f"this checkpoint is {age} old and has been restored before: volumes have moved on since"
        log.warning("restore.repeated", message, checkpoint=found.manifest.id)
    return found


def give_up(record: Record, error: RestoreError, settings: Settings, *, must_restore: bool) -> None:
    """Make way for a fresh start, or raise RefusedError and leave the checkpoint as it is."""
    # Without the claim, what went wrong says nothing of the checkpoint, and no fresh start may follow.
    storage.confirm(record, settings)
    asked = error.reason == "restore_never"
    agent_link.count(settings, "restore", "skipped" if asked else "failed", reason=error.reason)
    if must_restore:
        log.failure("restore.failed", "the job cannot be restored", error)
        message = f"the job must be restored, and cannot be: {error.message}"
        raise RefusedError(message, hint=error.hint, reason=error.reason)
    log.failure("restore.failed", "the job starts afresh", error)
    is_good = isinstance(error, _WrongMachineError) or error.reason not in _NOT_FOR_THE_NODES_SAKE

    def set_aside() -> None:
        claim = storage.claim_of(record)
        # The note comes first, so that a good checkpoint is never without its protection.
        if (generation := claim.store.current_generation(claim.fence)) and generation.exists():
            stores.note_aside(generation, error.reason, error.message, claim.fence, left_behind=is_good)
        claim.store.withdraw(claim.fence)
        history.write(claim, history.History())

    if not isinstance(error, NewerFormatError):
        storage.on_store(record, settings, set_aside)


def _read(
    record: Record, bundle: Bundle, mark: Mark | None, scratch: Path, settings: Settings
) -> Choice | None:
    store = storage.store_of(record)
    if not (current := store.current()):
        if unexplained := [each for each in store.generations()[-1:] if not stores.why_aside(each)]:
            if record.options.restore != "required":
                stores.note_aside(
                    unexplained[0], "damaged", "the link to it was missing", storage.claim_of(record).fence
                )
            raise manifest.damaged(f"{store.link}, the link to {unexplained[0].name}, is missing")
        return None
    if record.options.restore == "never":
        raise RestoreError("TARDIS_RESTORE is never", reason="restore_never")
    past = history.read(store)
    if past.crashes >= history.MAX_CRASHES:
        message = f"the last {past.crashes} restores each crashed within {history.CRASH_WINDOW}s"
        raise RestoreError(message, hint="See the job's own output for the cause", reason="crash_loop")
    found = None
    if current == store.link and not verify.has_manifest(current):
        log.warning("restore.no_manifest", "the checkpoint has no manifest, so only its dump.log is checked")
    else:
        found = manifest.read(current)
    layer = _layer_mode(record, mark, found)
    encoded = found and any(file.encoding != "identity" for file in found.files.values())
    # In a user namespace CRIU reads its images as that namespace's root, which the store keeps out.
    mapped = "user" in bundle.namespaces
    copy = scratch / "images" if encoded or mapped or not places.is_local(record, settings) else None
    if copy:
        files.make_private_directory(copy)
    verify.verify(current, found, copy)
    if copy and mapped:  # The scratch directory above it stays private.
        copy.chmod(0o711)
        for image in copy.glob("*.img"):
            image.chmod(0o644)
    return Choice(copy or store.link, found, layer, mark, past)


def _layer_mode(record: Record, mark: Mark | None, found: Manifest | None) -> str:
    if not mark:
        return rootfs.MERGE
    if found and mark.subject == found.id:
        if mark.state == marks.SAVED and mark.boot == process.boot_id():
            return rootfs.SKIP
        if mark.state == marks.RAN and not record.options.checkpoint_interval:
            raise RestoreError(
                "the job ran on after its checkpoint, and this container still has those newer files",
                hint="To go back to the checkpoint, run `tardis recover` and start the job again",
                reason="layer_newer",
            )
    return rootfs.EXACT


def _match(found: Manifest, bundle: Bundle, image: str | None) -> None:
    now = facts.gather(bundle, image)
    differences = facts.differences(found.ran_on, now)
    if f"{rootfs.LAYER}.json" in found.files and not overlay.locate(bundle.rootfs):
        differences.append("the root file system was an overlay and is not")
    if differences:
        kind = _WrongMachineError if facts.machine_differences(found.ran_on) else RestoreError
        raise kind(
            f"the checkpoint is not this container's: {'; '.join(differences)}",
            hint="Create the container as it was, after `tardis recover`",
            reason="mismatch",
        )
    if changed := facts.changed_variables(found.ran_on, now):
        message = f"the restored process keeps its old variables, and these differ: {', '.join(changed[:50])}"
        log.warning("restore.variables_changed", message, variables=changed[:50])
