"""A container's files, into a checkpoint and out of one: the writable layer, /dev/shm, and open results."""

from __future__ import annotations

import contextlib
import functools
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from tardis import files, log, records, worker
from tardis.bundle import config
from tardis.bundle.config import Bundle
from tardis.checkpoint.claim import Claim
from tardis.errors import ClaimError, LayerError, RestoreError, TardisError, reason_of
from tardis.layer import overlay
from tardis.layer.overlay import Overlay
from tardis.lifecycle import marks
from tardis.lifecycle.marks import Mark
from tardis.process import Process

if TYPE_CHECKING:
    from tardis.state import Container, State

LAYER, SHM = "layer", "shm"
MERGE, EXACT, SKIP = "merge", "exact", "skip"
_PLAN, _DISARMED, _ERROR = "plan.json", "plan.done", "error.json"
_VERSION = 1
_PATIENCE = 60


@dataclass(frozen=True)
class Plan:
    """What the rootfs hook is to do. It lies in the undo directory for as long as a rollback may be due."""

    bundle: Path
    checkpoint: Path
    # The call that wants this restore.
    owner: Process
    # MERGE adds to what the layer has, EXACT winds it back, SKIP leaves it.
    layer: str
    upper: Path | None
    mark_before: Mark | None
    work: Path | None
    open_files: dict[str, int]
    # The work directory is changed only while this is held.
    claim: Claim | None = None


def trees(bundle: Bundle) -> dict[str, Overlay | Path]:
    """What CRIU does not save: it takes tmpfs mounts, but no bind mount. The host's /dev/shm is not ours."""
    found: dict[str, Overlay | Path] = {}
    if layer := overlay.locate(bundle.rootfs):
        found[LAYER] = layer
    shm = bundle.bind_source("/dev/shm")
    if shm and shm.is_dir() and not (os.path.isdir("/dev/shm") and shm.samefile("/dev/shm")):
        found[SHM] = shm
    return found


def save(bundle: Bundle, directory: Path, *, only_if_changed: bool = False) -> None:
    """Call while the container is frozen."""
    from tardis.layer import archive

    for name, tree in trees(bundle).items():
        if not only_if_changed or archive.names_changed(tree, archive.read_listing(directory, name)):
            archive.save(tree, directory, name)


def plan_link(state: State, container: Container) -> Path:
    """The hook's argument: the same for every run of a container, and a link only during a restore."""
    return state.directory(container) / "undo"


def write_plan(undo_dir: Path, plan: Plan) -> None:
    files.make_private_directory(undo_dir)
    files.write_json(undo_dir / _PLAN, {"version": _VERSION, **records.dump(plan)})


def read_plan(undo_dir: Path) -> Plan | None:
    try:
        value = files.read_json(undo_dir / _PLAN, 64 << 20)
        if value.get("version") != _VERSION:
            raise ValueError("it was written by another version of Tardis")
        return records.load(Plan, value)
    except FileNotFoundError:
        return None
    except ValueError as error:
        raise LayerError(f"{undo_dir / _PLAN} cannot be used: {error}") from None


def put_in(undo_dir: Path) -> None:
    """Carry the plan out. A failure is left in the undo directory for the wrapper, and needs `roll_back`."""
    from tardis.layer.apply import apply
    from tardis.lifecycle import tails

    try:
        with _locked(undo_dir):
            if not (plan := read_plan(undo_dir)):
                raise RestoreError("the restore was given up before its files went in")
            bundle = config.read(plan.bundle)
            marks.write(bundle, Mark(marks.RESTORING, str(undo_dir)))
            if plan.work:
                tails.cut(plan.work, plan.open_files, undo_dir, plan.claim)
            for name, tree in trees(bundle).items():
                mode = plan.layer if name == LAYER else MERGE
                if mode != SKIP and (plan.checkpoint / f"{name}.json").exists():
                    apply(tree, plan.checkpoint, name, undo_dir, exact=mode == EXACT)
    except (TardisError, OSError) as error:
        with contextlib.suppress(OSError):
            files.write_json(undo_dir / _ERROR, {"message": str(error), "reason": reason_of(error)})
        raise


def failure(undo_dir: Path) -> RestoreError | None:
    try:
        found = files.read_json(undo_dir / _ERROR)
        return RestoreError(found["message"], reason=found["reason"])
    except (OSError, ValueError):
        return None


def roll_back(undo_dir: Path, bundle: Bundle | None = None, held: Claim | None = None) -> bool:
    """Undo all of `put_in`, however far it got. False if there was nothing to undo.

    `held` is the claim of a later container, which has found the restore cut off.
    """
    if not (undo_dir / _PLAN).exists():
        return False
    from tardis.layer.apply import undo
    from tardis.lifecycle import tails

    with _locked(undo_dir):
        if not (plan := read_plan(undo_dir)):
            return False
        if plan.work and (undo_dir / tails.INDEX).exists():
            _put_tails_back(plan.work, undo_dir, plan.claim, held)
        bundle = bundle or config.read(plan.bundle)
        found = trees(bundle)
        layer = found.get(LAYER)
        if (layer.upper if isinstance(layer, Overlay) else None) != plan.upper:
            raise LayerError("the writable layer is not mounted", reason="layer_gone")
        for name, tree in found.items():
            undo(tree, name, undo_dir)
        marks.write(bundle, plan.mark_before)
        disarm(undo_dir)
    log.info("restore.rolled_back", "the container's files are as they were before the restore")
    return True


def _put_tails_back(work: Path, undo_dir: Path, then: Claim | None, now: Claim | None) -> None:
    from tardis.lifecycle import tails

    # The very next claim is as good as the restore's own: nobody has had the job in between.
    claim = now if now and (not then or (now.store, now.epoch) == (then.store, then.epoch + 1)) else then
    late = LayerError(f"the work directory {work} does not answer", reason="storage_stalled")
    try:
        worker.bounded(functools.partial(tails.put_back, work, undo_dir, claim), _PATIENCE, late)
    except ClaimError:
        tails.abandon(undo_dir, undo_dir.parent.parent / "failures" / f"tails-{undo_dir.name}")


def recover(bundle: Bundle, held: Claim | None = None) -> Mark | None:
    """The layer's mark, once any restore that was cut off on it, as by a power cut, has been undone."""
    mark = marks.read(bundle)
    if mark and mark.state == marks.RESTORING:
        if not roll_back(undo_dir := Path(mark.subject), bundle, held):
            marks.write(bundle, Mark(marks.RAN))
        files.remove_tree(undo_dir)
        return marks.read(bundle)
    return mark


def disarm(undo_dir: Path) -> None:
    """From here on the files belong to the job, and nothing rolls them back."""
    (undo_dir / _PLAN).replace(undo_dir / _DISARMED)
    files.sync(undo_dir)


def rearm(undo_dir: Path) -> None:
    (undo_dir / _DISARMED).replace(undo_dir / _PLAN)


def _locked(undo_dir: Path) -> contextlib.AbstractContextManager[None]:
    busy = LayerError("another process is still changing the container's files", reason="timeout")
    return files.locked(undo_dir / "lock", _PATIENCE, busy)
