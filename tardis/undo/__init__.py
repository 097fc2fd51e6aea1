"""Undoing what a job wrote to a volume after a checkpoint, and nothing that anybody else did.

A watcher keeps the undo record while the job runs, and `rewind` carries it out.
See docs/internals/undo.md.
"""

from tardis import units
from tardis.errors import RestoreError

REMEDY = "If the job may safely repeat its writes there, name the path in TARDIS_REPEATABLE_WRITES"


def no_exact_undo(path: str, why: str) -> RestoreError:
    message = f"the job's writes to {units.show_text(path)} since the checkpoint cannot be undone: {why}"
    return RestoreError(message, hint=REMEDY, reason="file_changed")
