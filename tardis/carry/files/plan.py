"""What a restore is to do to a container's files. The standby, or the rootfs hook, carries it out."""

from __future__ import annotations

import contextlib
import enum
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from tardis import files, records
from tardis.carry.files.marks import Mark
from tardis.errors import LayerError, RestoreError, reason_of
from tardis.linux.process import Process
from tardis.records import stored
from tardis.store.model import LeaseId

_PLAN, _DISARMED, _ERROR = "plan.json", "plan.done", "error.json"
_VERSION = 1


class LayerMode(enum.StrEnum):
    # Add the checkpoint's files to what the layer has.
    MERGE = "merge"
    # Wind the layer back to the checkpoint.
    EXACT = "exact"
    # The layer is as the checkpoint has it.
    SKIP = "skip"


@stored("job id left_running was_restored")
class Restored(NamedTuple):
    """The checkpoint that is being restored."""

    job: str
    id: str
    left_running: bool
    # An earlier container has carried on from it.
    was_restored: bool


@stored("bundle checkpoint owner layer upper mark_before work open_files claim repeatable restored")
@dataclass(frozen=True)
class Plan:
    """It lies in the undo directory for as long as a rollback may be due."""

    bundle: Path
    checkpoint: Path
    # The call that wants this restore.
    owner: Process
    layer: LayerMode
    upper: Path | None
    mark_before: Mark | None
    work: Path | None
    open_files: dict[str, int]
    # The work directory is changed only while this is held.
    claim: LeaseId | None = None
    # TARDIS_REPEATABLE_WRITES.
    repeatable: tuple[str, ...] = ()
    restored: Restored | None = None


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


def is_armed(undo_dir: Path) -> bool:
    return (undo_dir / _PLAN).exists()


def disarm(undo_dir: Path) -> None:
    """From here on the files belong to the job, and nothing rolls them back."""
    (undo_dir / _PLAN).replace(undo_dir / _DISARMED)
    files.sync(undo_dir)


def rearm(undo_dir: Path) -> None:
    (undo_dir / _DISARMED).replace(undo_dir / _PLAN)


def note_failure(undo_dir: Path, error: Exception) -> None:
    """For the wrapper: runc passes on little of what a hook says."""
    with contextlib.suppress(OSError):
        files.write_json(undo_dir / _ERROR, {"message": str(error), "reason": reason_of(error)})


def failure(undo_dir: Path) -> RestoreError | None:
    try:
        found = files.read_json(undo_dir / _ERROR)
        return RestoreError(found["message"], reason=found["reason"])
    except (OSError, ValueError):
        return None
