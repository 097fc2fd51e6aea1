"""Putting a checkpoint's files into a container, and taking them out again, over all resources."""

from __future__ import annotations

import contextlib
from pathlib import Path

from tardis import files, log
from tardis.bundle import config
from tardis.bundle.config import Bundle
from tardis.carry.files import marks, plan
from tardis.carry.files.marks import Mark, MarkState
from tardis.carry.registry import with_files
from tardis.errors import LayerError, RestoreError, TardisError
from tardis.store.model import LeaseId

_PATIENCE = 60


def put_in(undo_dir: Path) -> None:
    """Carry the plan out. A failure is left in the undo directory for the wrapper, and needs `roll_back`."""
    try:
        with _locked(undo_dir):
            if not (wanted := plan.read_plan(undo_dir)):
                raise RestoreError("the restore was given up before its files went in")
            bundle = config.read(wanted.bundle)
            marks.write(bundle, Mark(MarkState.RESTORING, str(undo_dir)))
            for resource in with_files(wanted, undo_dir):
                resource.put_in(wanted, bundle, undo_dir)
    except (TardisError, OSError) as error:
        plan.note_failure(undo_dir, error)
        raise


def roll_back(undo_dir: Path, bundle: Bundle | None = None, held: LeaseId | None = None) -> bool:
    """Undo all of `put_in`, however far it got. False if there was nothing to undo.

    `bundle` and `held` are those of a later container that has found the restore cut off.
    """
    if not plan.is_armed(undo_dir):
        return False
    with _locked(undo_dir):
        if not (wanted := plan.read_plan(undo_dir)):
            return False
        for resource in with_files(wanted, undo_dir):
            resource.roll_back(wanted, undo_dir, bundle, held)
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


def _locked(undo_dir: Path) -> contextlib.AbstractContextManager[None]:
    busy = LayerError("another process is still changing the container's files", reason="timeout")
    return files.locked(undo_dir / "lock", _PATIENCE, busy)
