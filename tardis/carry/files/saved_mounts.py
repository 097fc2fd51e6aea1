"""The volumes that are saved with a job: those that die with its container, and those that it names."""

from __future__ import annotations

import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from tardis import files, log
from tardis.bundle import binds
from tardis.bundle.binds import Bind, Role
from tardis.bundle.config import Bundle
from tardis.carry import details
from tardis.carry.base import Resource
from tardis.carry.files import fencing
from tardis.carry.files.plan import Plan
from tardis.errors import ClaimError, LayerError, Reason
from tardis.linux import worker
from tardis.records import stored
from tardis.store.model import LeaseId

if TYPE_CHECKING:
    from tardis.carry.situation import Restoring, Saving
    from tardis.checkpoint.findings import Finding
    from tardis.layer.newer import Newer

_DETAILS = "mounts"
_PATIENCE = 60


@stored("sources")
class Sources(NamedTuple):
    """Where each saved volume was on the node, by destination."""

    sources: dict[str, Path]


class SavedMounts(Resource):
    def trees(self, bundle: Bundle) -> Mapping[str, Path]:
        return {_name(each.destination): each.source for each in binds.saved(bundle)}

    def inspect(self, saving: Saving) -> Iterator[Finding]:
        from tardis.carry.descriptors import shorten
        from tardis.carry.mounts import nested_mounts
        from tardis.checkpoint.findings import Finding, Verdict

        for bind, point in nested_mounts.writable_below_saved(saving):
            yield Finding(
                "nested_mount",
                Verdict.WRONG,
                f"the node has mounted {shorten(point)} below the saved volume {shorten(bind.destination)}, "
                "and its files are neither saved nor wound back",
                "Mount it in the container as a volume of its own, or make it read-only",
                shorten(point),
            )

    def save(self, saving: Saving) -> Mapping[str, object]:
        saved = [each for each in saving.binds.values() if each.is_saved]
        for bind in saved:
            _save(bind, saving)
        if saved:
            details.write(saving.images, _DETAILS, Sources({each.destination: each.source for each in saved}))
        return {}

    def must_save_again(self, saving: Saving) -> bool:
        return (saving.images / "remap-fpath.img").exists() and any(b.is_saved for b in saving.binds.values())

    def save_again(self, saving: Saving) -> None:
        from tardis.layer import archive

        for bind in (each for each in saving.binds.values() if each.is_saved):
            if archive.names_changed(
                bind.source, archive.read_listing(saving.images, _name(bind.destination))
            ):
                _save(bind, saving)

    def namespaces_made(self, restoring: Restoring, pid: int) -> None:
        then = details.read(restoring.images, _DETAILS, Sources)
        for point in (
            then.sources.keys() - {b.destination for b in binds.saved(restoring.bundle)} if then else ()
        ):
            message = f"the checkpoint has the files of {point}, but this container does not save that volume"
            log.warning("restore.mount_skipped", f"{message}, so it is left as it is", path=point)

    def put_in(self, plan: Plan, bundle: Bundle, undo_dir: Path) -> None:
        if not (then := details.read(plan.checkpoint, _DETAILS, Sources)):
            return
        from tardis.carry.files import ownership
        from tardis.layer.failure import writing_to

        # A volume that is mounted twice goes in once.
        wanted = {b.source: b for b in binds.saved(bundle) if b.destination in then.sources}.values()
        with writing_to(undo_dir):
            details.write(
                undo_dir, _DETAILS, Sources({b.destination: b.source for b in wanted}), durable=True
            )
        confirm = fencing.confirmation(fencing.lease_for_restore(plan))
        for bind in wanted:
            ownership.put_in(
                plan, bind.source, _name(bind.destination), undo_dir, binds.is_shared(bind), confirm
            )

    def processes_made(self, restoring: Restoring, pid: int) -> None:
        if any(map(binds.is_shared, binds.of(restoring.bundle).values())):
            from tardis.carry.files import writers

            writers.watch(restoring.record, restoring.bundle, pid)

    def displaced(self, plan: Plan, undo_dir: Path, checkpoint: str | None) -> list[Path | Newer]:
        then, now = (details.read(each, _DETAILS, Sources) for each in (plan.checkpoint, undo_dir))
        if not (then and now):
            return []
        from tardis.layer import newer

        # A new volume has only what the image or an init container gives it each time.
        return [
            each
            for point, source in now.sources.items()
            if source == then.sources[point] or binds.role_of(point, source) == Role.LASTING
            for each in newer.of(source, _name(point), undo_dir)
        ]

    def settle(self, plan: Plan, undo_dir: Path) -> None:
        if now := details.read(undo_dir, _DETAILS, Sources):
            from tardis.layer import inner

            for source in now.sources.values():
                _bounded(source, partial(inner.settle, source))

    def roll_back(self, plan: Plan, undo_dir: Path, bundle: Bundle | None, held: LeaseId | None) -> None:
        if not (now := details.read(undo_dir, _DETAILS, Sources)):
            return
        confirm = fencing.confirmation(fencing.lease_for_rollback(plan, held))
        for point, source in reversed(now.sources.items()):
            try:
                _bounded(source, partial(_roll_back, source, _name(point), undo_dir, confirm))
            except ClaimError:
                _abandon(point, undo_dir)


def recover(bundle: Bundle) -> None:
    """Before a fresh start: finish the rollback of a restore that was cut off, perhaps on another node."""
    from tardis.layer import inner

    def work(source: Path) -> None:
        if inner.is_in(source):
            from tardis.layer import rollback

            rollback.recover(source, worker.pulse)

    for bind in binds.of(bundle).values():
        if bind.is_saved and bind.role == Role.LASTING:
            _bounded(bind.source, partial(work, bind.source))
        elif bind.is_saved or bind.destination == "/dev/shm":
            work(bind.source)


def _bounded(source: Path, work: Callable[[], None]) -> None:
    late = LayerError(f"the volume {source} does not answer", reason=Reason.STORAGE_STALLED)
    worker.bounded(work, _PATIENCE, late)


def _name(destination: str) -> str:
    readable = re.sub(r"[^A-Za-z0-9]+", "_", destination).strip("_")[:60]
    return f"mount-{readable}-{zlib.crc32(destination.encode(errors='backslashreplace')):08x}"


def _save(bind: Bind, saving: Saving) -> None:
    from tardis.carry.files import ownership

    ownership.save(saving, bind.destination, bind.source, _name(bind.destination), binds.is_shared(bind))


def _roll_back(source: Path, name: str, undo_dir: Path, confirm: Callable[[], None]) -> None:
    from tardis.layer import rollback

    # The engine may have removed a volume that dies with its container.
    if source.is_dir():
        rollback.roll_back(source, name, undo_dir, confirm)


def _abandon(point: str, undo_dir: Path) -> None:
    """What was kept inside the volume stays there, and the job's next container puts it back."""
    # The record that says that a rollback is due goes first.
    paths = sorted(
        undo_dir.glob(f"{_name(point)}.*"), key=lambda path: path.suffix in (".json", ".zst", ".taken")
    )
    if not paths:
        return
    files.make_private_directory(keep_in := fencing.keeping_place(undo_dir, "mounts"))
    for path in paths:
        import shutil

        shutil.move(path, keep_in / path.name)
    message = (
        f"the job is no longer this container's, so the files that were taken from {point} are in {keep_in}"
    )
    log.warning("restore.tails_kept", message, reason="claim_lost", path=keep_in)
