"""The volumes that are saved with a job: those that die with its container, and those that it names."""

from __future__ import annotations

import re
import zlib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from tardis import files, log
from tardis.bundle import binds
from tardis.bundle.binds import Role
from tardis.bundle.config import Bundle
from tardis.carry import details
from tardis.carry.base import Files, Repair
from tardis.carry.files import claim_checks
from tardis.carry.files.plan import Plan
from tardis.errors import ClaimError, LayerError, Reason
from tardis.linux import worker
from tardis.records import stored
from tardis.store.model import LeaseId

if TYPE_CHECKING:
    from tardis.carry.situation import Restoring, Saving
    from tardis.layer.newer import Newer
    from tardis.layer.overlay import Overlay

_DETAILS = "mounts"
_PATIENCE = 60


@stored("sources")
class Sources(NamedTuple):
    """Where each saved volume was on the node, by destination."""

    sources: dict[str, Path]


class SavedMounts(Files, Repair):
    def trees(self, bundle: Bundle, mounted: Mapping[str, binds.Bind]) -> Mapping[str, Path]:
        return {_name(each.destination): each.source for each in mounted.values() if each.is_saved}

    def note(self, saving: Saving) -> None:
        if saved := {each.destination: each.source for each in saving.binds.values() if each.is_saved}:
            details.write(saving.images, _DETAILS, Sources(saved))

    def save(self, saving: Saving, name: str, tree: Overlay | Path) -> None:
        from tardis.carry.files import ownership

        bind = next(each for each in saving.binds.values() if _name(each.destination) == name)
        ownership.save(saving, bind.destination, bind.source, name, binds.is_shared(bind))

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
        confirm = claim_checks.confirmation(claim_checks.lease_for_restore(plan))
        for bind in wanted:
            ownership.put_in(
                plan, bind.source, _name(bind.destination), undo_dir, binds.is_shared(bind), confirm
            )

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
        confirm = claim_checks.confirmation(claim_checks.lease_for_rollback(plan, held))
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


def _roll_back(source: Path, name: str, undo_dir: Path, confirm: Callable[[], None]) -> None:
    from tardis.layer import rollback

    # The engine may have removed a volume that dies with its container.
    if source.is_dir():
        rollback.roll_back(source, name, undo_dir, confirm)


def _abandon(point: str, undo_dir: Path) -> None:
    """What was kept inside the volume stays there, and the job's next container puts it back."""
    # The file that says that a rollback is due goes first.
    paths = sorted(
        undo_dir.glob(f"{_name(point)}.*"), key=lambda path: path.suffix in (".json", ".zst", ".taken")
    )
    if not paths:
        return
    files.make_private_directory(keep_in := undo_dir.parent.parent / "failures" / f"mounts-{undo_dir.name}")
    for path in paths:
        import shutil

        shutil.move(path, keep_in / path.name)
    message = (
        f"the job is no longer this container's, so the files that were taken from {point} are in {keep_in}"
    )
    log.warning("restore.tails_kept", message, reason="claim_lost", path=keep_in)
