"""Putting a checkpoint's files into a container, and taking them out again."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from tardis import files, log
from tardis.bundle import config
from tardis.bundle.config import Bundle
from tardis.carry.base import Files
from tardis.carry.files import marks, plan
from tardis.carry.files.marks import Mark, MarkState
from tardis.carry.files.trees import Trees
from tardis.errors import LayerError, RestoreError, TardisError
from tardis.store.model import LeaseId
from tardis.undo import volumes

if TYPE_CHECKING:
    from tardis.layer.newer import Newer

_PATIENCE = 60


def put_in(undo_dir: Path) -> None:
    """Carry the plan out. A failure is left in the undo directory for the wrapper, and needs `roll_back`."""
    try:
        with _locked(undo_dir):
            if not (wanted := plan.read_plan(undo_dir)):
                raise RestoreError("the restore was given up before its files went in")
            bundle = config.read(wanted.bundle)
            marks.write(bundle, Mark(MarkState.RESTORING, str(undo_dir)))
            has_writes = bool(volumes.candidates(bundle, wanted.repeatable))
            for part in _parts(undo_dir, has_writes, os.path.exists(wanted.checkpoint / "mounts.json")):
                part.put_in(wanted, bundle, undo_dir)
    except (TardisError, OSError) as error:
        plan.note_failure(undo_dir, error)
        raise


def displaced(wanted: plan.Plan, undo_dir: Path, checkpoint: str | None) -> list[Path | Newer]:
    """What `put_in` took out that is newer than that checkpoint, for the store to keep."""
    return [each for part in _parts(undo_dir) for each in part.displaced(wanted, undo_dir, checkpoint)]


def settle(wanted: plan.Plan, undo_dir: Path) -> None:
    """The job is about to run: remove what `put_in` has kept where the job would see it."""
    for part in _parts(undo_dir):
        part.settle(wanted, undo_dir)


def roll_back(undo_dir: Path, bundle: Bundle | None = None, held: LeaseId | None = None) -> bool:
    """Undo all of `put_in`, however far it got. False if there was nothing to undo.

    `bundle` and `held` are those of a later container that has found the restore cut off.
    """
    if not plan.is_armed(undo_dir):
        return False
    with _locked(undo_dir):
        if not (wanted := plan.read_plan(undo_dir)):
            return False
        for part in _parts(undo_dir):
            part.roll_back(wanted, undo_dir, bundle, held)
        marks.write(bundle or config.read(wanted.bundle), wanted.mark_before)
        plan.disarm(undo_dir)
    log.info("restore.rolled_back", "the container's files are as they were before the restore")
    return True


def recover(bundle: Bundle, held: LeaseId | None = None) -> Mark | None:
    """The layer's mark, once any restore that was cut off on it, as by a power cut, has been undone."""
    mark = marks.read(bundle)
    if mark and mark.state == MarkState.RESTORING:
        if not roll_back(undo_dir := Path(mark.subject), bundle, held):
            marks.write(bundle, Mark(MarkState.RAN))
        files.remove_tree(undo_dir)
        return marks.read(bundle)
    return mark


def _parts(undo_dir: Path, has_writes: bool = False, has_mounts: bool = False) -> Iterator[Files]:
    """Those that have noted something in `undo_dir`, or are about to. No other is loaded."""
    if has_writes or (undo_dir / "writes.json").exists():
        from tardis.carry.files.writes import UndoneWrites

        yield UndoneWrites()
    if has_mounts or (undo_dir / "mounts.json").exists():
        from tardis.carry.files.saved_mounts import SavedMounts

        yield SavedMounts()
    # The layer comes last, since its rollback fails if the engine has unmounted it.
    yield Trees()


def _locked(undo_dir: Path) -> contextlib.AbstractContextManager[None]:
    busy = LayerError("another process is still changing the container's files", reason="timeout")
    return files.locked(undo_dir / "lock", _PATIENCE, busy)
