"""One volume's part in a restore, and in its rollback. Call these in a worker."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from pathlib import Path

from tardis.undo import no_exact_undo, rewind, steps
from tardis.undo.folder import Folder
from tardis.undo.journal import UndoRecord
from tardis.undo.place import Site
from tardis.undo.volumes import Marked

_ELSEWHERE = "its undo record is not on this node's volume"


def wind_back(
    mark: str,
    then: Marked | None,
    sizes: Mapping[str, int],
    has_run_on: bool,
    place: Site,
    confirm: Callable[[], None],
) -> Path | None:
    """Returns where the newer files are, if there were any. Raises RestoreError if there is no exact undo.

    `then` is None if the checkpoint was taken without a record. It may then have the `sizes` of some files.
    """
    record, destination = UndoRecord(place), place.volume.destination
    steps.roll_back(record, confirm)
    work = rewind.Rewind(record, confirm)
    if journals := rewind.since(record, mark):
        work.of_journals(journals)
    elif not then:
        work.of_sizes(sizes)
    elif then.problem and has_run_on:
        raise no_exact_undo(destination, then.problem)
    elif record.exists() and (has_run_on or then.is_recorded):
        raise no_exact_undo(destination, "its undo record does not reach back to this checkpoint")
    elif then.is_recorded and has_run_on:
        raise no_exact_undo(destination, _ELSEWHERE)
    elif then.own:
        # A copy of the volume will do for a job that has stood still. An empty directory on another node not.
        with contextlib.closing(Folder.of(place.root)) as volume:
            if not any(map(volume.stat, then.own)):
                raise no_exact_undo(destination, f"{_ELSEWHERE}, and nor are the job's files")
    return place.home / place.name / work.undoing.directory if work.undoing.count else None


def take_back(number: int, place: Site, confirm: Callable[[], None]) -> None:
    """Undo `wind_back`. `number` is that of the journal that the restored job was to begin."""
    record = UndoRecord(place)
    if record.next_number() > number + 1:
        return
    if number in record.numbers():
        # The job did run, so the volume is as it has left it.
        if any(entry[0] in ("made", "removed", "moved") for entry in record.read(number).entries):
            return
        confirm()
        record.drop(number)
    steps.roll_back(record, confirm)
    if record.exists() and not record.numbers():
        for _ in record.removing():
            confirm()
